"""A practice host, as scenarios see it: its files, its service and what its k3s answers."""

import contextlib
import json
import os
import signal
import stat
import time

from . import units
from .standin import client
from .standin.config import Config
from .standin.process import FAULTS, Build
from .standin.process import Host as Surroundings


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(what() if callable(what) else what)
        time.sleep(0.1)
    return result


class Host:
    """Each kind adds `root`, `address`, `run`, `variables`, `install` and `network_settings`."""

    program = "k3s"
    init = "systemd"
    role = "agent"
    service = "k3s"
    port = api_port = 6443

    def __repr__(self):
        return self.name

    @property
    def url(self):
        return f"https://{self.address}:{self.port}"

    @property
    def server_dir(self):
        return f"/var/lib/rancher/{self.program}/server"

    @property
    def config_file(self):
        return f"/etc/rancher/{self.program}/config.yaml"

    def path(self, path):
        return self.root / path.lstrip("/")

    def read(self, path):
        return self.path(path).read_bytes().decode()

    def write(self, path, content, mode=0o600):
        target = self.path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content.encode() if isinstance(content, str) else content)
        target.chmod(mode)

    def files(self):
        """Every file that can hold a token, with its mode."""
        server = self.path(self.server_dir)
        found = [server / "token", server / "cred/passwd", *server.glob("k3stoken/*")]
        for pattern in ("rancher/**/*", "systemd/system/*", "systemd/system/*.d/*", "default/*", "init.d/k3s*"):
            found += self.path("/etc").glob(pattern)
        return {
            f"/{path.relative_to(self.root)}": (path.read_bytes(), stat.S_IMODE(path.stat().st_mode))
            for path in found
            if path.is_file() and not path.is_symlink()
        }

    def systemctl(self, *arguments):
        return self.run(["systemctl", *arguments]).stdout

    def _shown(self, name):
        return self.systemctl("show", "-p", name, self.service).strip().partition("=")[2]

    def pid(self):
        return int(self._shown("MainPID"))

    def is_active(self):
        return self._shown("ActiveState") == "active"

    def start(self, wait=True):
        self.systemctl("daemon-reload")
        self.systemctl("start", "--no-block", self.service)
        if wait:
            self.wait_ready()

    def stop(self):
        self.systemctl("stop", self.service)

    def restart(self, wait=True):
        self.stop()
        self.start(wait)

    def kill(self):
        if pid := self.pid():
            os.kill(pid, signal.SIGKILL)

    def wait_ready(self):
        wait_for(self.is_active, lambda: f"{self.name} did not start:\n{self.log()[-3000:]}")

    def log(self, since=0):
        return self.run(["journalctl", "-u", self.service, "--since", f"@{since:.6f}", "-o", "cat"]).stdout

    def fails_to_start(self, phrase):
        """Restart, and wait for this in the log. The service is then stopped."""
        self.stop()
        since = time.time()
        self.start(wait=False)
        wait_for(lambda: phrase in self.log(since), lambda: f"no {phrase!r} in:\n{self.log(since)}", 40)
        self.stop()
        return self.log(since)

    def request(self, method, route, headers=None, body=None, timeout=10):
        context = client.tls(self.path(f"{self.server_dir}/tls/server-ca.crt").read_bytes())
        return client.request(self.url, context, method, f"/v1-{self.program}/{route}", body, headers, timeout)

    def accepts_server(self, password):
        return self.request("GET", "token", client.basic("server", password))[0] in (400, 405)

    def accepts_node(self, token):
        return self.request("GET", "readyz", client.credentials(token, "node"))[0] == 200

    def put_token(self, password, new):
        return self.request("PUT", "token", client.basic("server", password), {"newToken": new})[0]

    def command(self):
        return units.command_of(self.root, units.load_unit(self.root, self.service))

    def configured_token(self):
        argv, environment = self.command()
        token = Config(Surroundings(self.root, Build(self.program)), argv[1:], environment).token
        return token or self.read(f"{self.server_dir}/token").strip()

    def set_token(self, new):
        """Edit it by hand."""
        old = self.configured_token().rpartition(":")[2]
        for path, (content, mode) in self.files().items():
            if old.encode() in content and (path.startswith("/etc") or self.layout == "none") and "passwd" not in path:
                self.write(path, content.replace(old.encode(), new.encode()), mode)

    def fault(self, name, **options):
        faults = json.loads(self.read(FAULTS)) if self.path(FAULTS).exists() else {}
        self.write(FAULTS, json.dumps({**faults, name: options}))

    def clear_faults(self):
        with contextlib.suppress(FileNotFoundError):
            self.path(FAULTS).unlink()
