"""A practice host, as scenarios see it: its files, its service and what its k3s answers."""

import contextlib
import json
import os
import shutil
import signal
import socket
import stat
import time

from . import units
from .standin import client, pki
from .standin.config import Config
from .standin.process import FAULTS, Build
from .standin.process import Host as Surroundings


def wait_for(condition, what, seconds=90, interval=0.1):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(what() if callable(what) else what)
        time.sleep(interval)
    return result


class Host:
    """Each kind adds `root`, `address`, `process_folder`, `run`, `variables`, `install` and `network_settings`."""

    program = "k3s"
    init = "systemd"
    role = "agent"
    service = "k3s"
    port = api_port = 6443
    patience = 90
    poll_interval = 0.1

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

    def argument(self, path):
        """The path as a command on this host must be given it."""
        return path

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
        self.wait_for(self.is_active, "did not start")

    def wait_serving(self):
        self.wait_for(self.is_serving, "does not serve")

    def wait_for(self, condition, complaint):
        return wait_for(
            condition, lambda: f"{self.name} {complaint}:\n{self.log()[-3000:]}", self.patience, self.poll_interval
        )

    def wait_for_log(self, phrase, since=0, times=1):
        self.wait_for(lambda: self.log(since).count(phrase) >= times, f"does not log {phrase!r}")

    def is_serving(self):
        with contextlib.suppress(*client.NETWORK_ERRORS, ValueError):
            context = client.tls(self.path(f"{self.server_dir}/tls/server-ca.crt").read_bytes(), self.certificate)
            return client.request(self.url, context, "GET", f"/v1-{self.program}/readyz")[0] == 200
        return False

    def listens_on(self, port):
        with contextlib.suppress(OSError), socket.create_connection((self.address, port), 1):
            return True
        return False

    @property
    def certificate(self):
        return pki.files(self.path(f"/var/lib/rancher/{self.program}/agent/client-kubelet"))

    def rename(self, name):
        """The host name. The inventory keeps the old one."""
        self.write("/etc/hostname", f"{name}\n", 0o644)

    def uninstall(self):
        """As k3s's own script does, which leaves the node password. The binary stays."""
        self.stop()
        self.systemctl("disable", self.service)
        for folder in ("/var/lib/rancher", "/etc/rancher"):
            shutil.rmtree(self.path(f"{folder}/{self.program}"))
        for file in self.path("/etc/systemd/system").glob(f"{self.service}.service*"):
            file.unlink()
        self.systemctl("daemon-reload")

    def log(self, since=0):
        return self.run(["journalctl", "-u", self.service, "--since", f"@{since:.6f}", "-o", "cat"]).stdout

    def fails_to_start(self, phrase):
        """Restart, and wait for this in the log. The service is then stopped."""
        self.stop()
        since = time.time()
        self.start(wait=False)
        self.wait_for_log(phrase, since)
        self.stop()
        return self.log(since)

    def request(self, method, route, headers=None, body=None, timeout=10):
        context = client.tls(self.path(f"{self.server_dir}/tls/server-ca.crt").read_bytes())
        path = route if route.startswith("/") else f"/v1-{self.program}/{route}"
        return client.request(self.url, context, method, path, body, headers, timeout)

    def ask(self, route):
        """GET with the server password on this server's disk. None, unless the answer is 200."""
        password = self.read(f"{self.server_dir}/token").strip().split("::server:", 1)[1]
        with contextlib.suppress(*client.NETWORK_ERRORS):
            status, body = self.request("GET", route, client.basic("server", password))
            return json.loads(body) if status == 200 else None
        return None

    def members(self):
        """etcd's members, or none while there is no quorum."""
        return (self.ask("/db/info") or {}).get("members", [])

    def accepts_server(self, password):
        return self.request("GET", "token", client.basic("server", password))[0] in (400, 405)

    def accepts_node(self, token):
        return self.request("GET", "readyz", client.credentials(token, "node"))[0] == 200

    def put_token(self, password, new):
        return self.request("PUT", "token", client.basic("server", password), {"newToken": new})[0]

    def command(self):
        return units.command_of(self.root, units.load_unit(self.root, self.service))

    def settings(self):
        argv, environment = self.command()
        return Config(Surroundings(self.root, Build(self.program)), argv[1:], environment)

    def configured_token(self):
        token = self.settings().token
        return token or self.read(f"{self.server_dir}/token").strip()

    def set_token(self, new):
        """Edit it by hand."""
        old = self.configured_token().rpartition(":")[2]
        for path, (content, mode) in self.files().items():
            if old.encode() in content and (path.startswith("/etc") or self.layout == "none") and "passwd" not in path:
                self.write(path, content.replace(old.encode(), new.encode()), mode)

    def half_rotate(self, new):
        """Leave what a PUT leaves when the datastore fails under it: the new token on disk only."""
        old = self.read(f"{self.server_dir}/token").strip().rpartition(":")[2]
        for path in (f"{self.server_dir}/token", f"{self.server_dir}/cred/passwd"):
            self.write(path, self.read(path).replace(old, new))

    def fault(self, name, **options):
        faults = json.loads(self.read(FAULTS)) if self.path(FAULTS).exists() else {}
        self.write(FAULTS, json.dumps({**faults, name: options}))

    def clear_faults(self):
        with contextlib.suppress(FileNotFoundError):
            self.path(FAULTS).unlink()
