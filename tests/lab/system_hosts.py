"""Hosts with real systemd or OpenRC as PID 1, real sshd and their own addresses. They need root on Linux."""

import compileall
import contextlib
import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from . import layouts, real
from .folder_hosts import ETCD, TESTS, launcher
from .host import Host, wait_for
from .real import REAL_BINARY

IMAGE = Path(sys.prefix, "image")
NETWORK = "10.213.0"
CGROUPS = [
    path.parent
    for path in map(
        Path,
        ("/sys/fs/cgroup/cgroup.controllers", "/sys/fs/cgroup/systemd/tasks", "/sys/fs/cgroup/unified/cgroup.procs"),
    )
    if path.exists()
]
SSHD = "#!/sbin/openrc-run\ncommand=/usr/sbin/sshd\nstart_pre() { mkdir -p /run/sshd; }\n"
FIREWALL = """table inet lab {{
    chain in {{ type filter hook input priority 0; tcp dport {port} drop; }}
    chain out {{ type filter hook output priority 0; tcp dport {port} drop; }}
}}
"""


def why_unavailable():
    if sys.platform != "linux" or os.geteuid() != 0:
        return "they need root on Linux"
    if not shutil.which("systemd-nspawn") or not (IMAGE / "ready").exists():
        return "they need systemd-nspawn, debootstrap, ip, nft and ssh, and then `make test-all`"
    return None


def call(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def enter_network(path):
    with open(path) as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
            raise OSError(ctypes.get_errno(), "setns")


class SystemHosts:
    """While this is open, the calling thread and its children are in the lab's own network, so nothing leaves it."""

    def __init__(self, directory):
        self.directory = Path(directory)
        self.name = f"k3stoken-{os.urandom(3).hex()}"
        self.undo = contextlib.ExitStack()
        self._count = 0
        # The hosts mount the stand-in read-only, so they would compile it again at each start.
        compileall.compile_dir(TESTS / "lab/standin", quiet=2)
        self.sockets = self.undo.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
        self.key = self.directory / "ssh-key"
        call("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.key)
        self.add_network(self.name)
        outside = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        enter_network(f"/run/netns/{self.name}")
        self.undo.callback(enter_network, outside)
        call("ip", "link", "add", "lab", "up", "type", "bridge")
        call("ip", "address", "add", f"{NETWORK}.1/24", "dev", "lab")

    def add_network(self, name):
        call("ip", "netns", "add", name)
        self.undo.callback(call, "ip", "netns", "delete", name)
        call("ip", "-n", name, "link", "set", "lo", "up")

    def new(self, name, init="systemd"):
        self._count += 1
        host = (OpenRCHost if init == "openrc" else SystemHost)(name, self, 10 + self._count)
        host.boot()
        return host

    def close(self):
        self.undo.close()


class SystemHost(Host):
    INIT = ("--boot",)
    SHUTDOWN = ("systemctl", "poweroff", "--no-block")
    patience = 240 if REAL_BINARY else Host.patience
    poll_interval = 0.3  # Each look starts programs on the host.

    def __init__(self, name, hosts, number):
        self.name = name
        self.address = f"{NETWORK}.{number}"
        self.root = hosts.directory / name / "root"
        self._hosts = hosts
        self._network = f"{hosts.name}-{number}"
        self._link = f"host{number}"
        self._nspawn = None
        hosts.add_network(self._network)
        call(
            "ip",
            "link",
            "add",
            self._link,
            "up",
            "master",
            "lab",
            "type",
            "veth",
            "peer",
            "eth0",
            "netns",
            self._network,
        )
        call("ip", "-n", self._network, "address", "add", f"{self.address}/24", "dev", "eth0")
        call("ip", "-n", self._network, "link", "set", "eth0", "up")
        call("ip", "-n", self._network, "route", "add", "default", "via", f"{NETWORK}.1")
        for folder in ("root", "upper", "work"):
            (self.root.parent / folder).mkdir(parents=True)
        # Without `volatile`, each fsync and each unmount waits for the disk, and no test loses the page cache.
        layers = f"volatile,lowerdir={IMAGE}/tree,upperdir={self.root.parent}/upper,workdir={self.root.parent}/work"
        call("mount", "-t", "overlay", "overlay", "-o", layers, self.root)
        hosts.undo.callback(call, "umount", "--lazy", self.root)
        for tree in CGROUPS:
            (tree / self._network).mkdir()
            hosts.undo.callback(remove_cgroup, tree / self._network)
        hosts.undo.callback(self._pull_plug)
        self.write("/etc/hostname", name, 0o644)
        self.write("/etc/machine-id", os.urandom(16).hex() + "\n", 0o644)
        self.write("/etc/hosts", f"127.0.0.1 localhost\n{self.address} {name}\n", 0o644)
        self.write("/home/ops/.ssh/authorized_keys", hosts.key.with_suffix(".pub").read_text(), 0o644)

    def boot(self):
        def own_cgroups():  # Or the hosts' services would share theirs.
            for tree in CGROUPS:
                folder = tree / self._network / os.urandom(3).hex()
                folder.mkdir()
                (folder / "cgroup.procs").write_text(str(os.getpid()))

        command = ["systemd-nspawn", "-q", "-D", self.root, "-M", self.name, "--register=no", "--keep-unit"]
        command += [f"--network-namespace-path=/run/netns/{self._network}", "--console=passive", "--resolv-conf=off"]
        command += [
            "--link-journal=no",
            f"--bind-ro={TESTS}/lab:/opt/lab/lab",
            f"--bind-ro={ETCD.parent}:/opt/lab/etcd",
        ]
        command += [f"--bind-ro={IMAGE}/libraries:/opt/libraries"]
        command += real.nspawn_options() if REAL_BINARY else []
        with (self.root.parent / "console").open("a") as console:
            self._nspawn = subprocess.Popen(
                [*command, *self.INIT], stdin=subprocess.DEVNULL, stdout=console, stderr=console, preexec_fn=own_cgroups
            )
        wait_for(self._answers_ssh, lambda: (self.root.parent / "console").read_text(), 60)
        if REAL_BINARY:
            real.prepare(self)

    def _answers_ssh(self):
        with contextlib.suppress(OSError), socket.create_connection((self.address, 22), 1) as connection:
            return connection.recv(4) == b"SSH-"

    def _init_pid(self):
        return Path(f"/proc/{self._nspawn.pid}/task/{self._nspawn.pid}/children").read_text().split()[0]

    @property
    def process_folder(self):
        return Path(f"/proc/{self._init_pid()}/root/proc")

    def _pull_plug(self):
        if self._nspawn and self._nspawn.poll() is None:
            with contextlib.suppress(OSError, IndexError):
                os.kill(int(self._init_pid()), signal.SIGKILL)
            self._nspawn.wait(30)

    def power_off(self):
        with contextlib.suppress(subprocess.CalledProcessError):  # It may go down under the command.
            self.run(self.SHUTDOWN)
        self._nspawn.wait(90)

    def add_address(self, address):
        call("ip", "-n", self._network, "address", "add", f"{address}/24", "dev", "eth0")

    def set_link(self, state):
        """`down` cuts the host off the network."""
        call("ip", "link", "set", self._link, state)

    @contextlib.contextmanager
    def port_blocked(self, port):
        """In both directions, as by a firewall that drops."""
        nft = ["ip", "netns", "exec", self._network, "nft"]
        call(*nft, FIREWALL.format(port=port))
        try:
            yield
        finally:
            call(*nft, "delete table inet lab")

    def rename(self, name):
        super().rename(name)
        self.write("/etc/hosts", f"127.0.0.1 localhost\n{self.address} {name}\n", 0o644)
        self.run(["hostname", name])

    def wait_ready(self):
        super().wait_ready()
        # The unit is active some seconds before the supervisor is ready. With no API server, that may be never.
        if REAL_BINARY and self.role == "server" and not self.settings().on("disable-apiserver"):
            self.wait_serving()

    def run(self, argv):
        command = ["nsenter", "--all", "--target", self._init_pid(), *argv]
        environment = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True, timeout=150)

    def kill(self):
        self.run(["sh", "-c", f"kill -9 {self.pid() or 'none'}"])

    def variables(self):
        options = "UserKnownHostsFile=/dev/null StrictHostKeyChecking=no ControlMaster=auto ControlPersist=20"
        options += f" ControlPath={self._hosts.sockets}/%h ServerAliveInterval=3"
        return {
            "ansible_host": self.address,
            "ansible_user": "ops",
            "ansible_ssh_private_key_file": str(self._hosts.key),
            "ansible_ssh_args": " ".join(f"-o {option}" for option in options.split()),
            "ansible_python_interpreter": "/usr/bin/python3",
        }

    def install(self, build):
        self.program = build["name"]
        if REAL_BINARY:
            real.install(self)
        else:
            libraries, etcd = ["/opt/lab", "/opt/libraries"], "/opt/lab/etcd/etcd"
            layouts.install_stand_in(self, launcher("/usr/bin/python3", libraries, {**build, "etcd": etcd}))

    def network_settings(self):
        self.port = 9345 if self.program == "rke2" else 6443
        return real.settings() if REAL_BINARY else {}


class OpenRCHost(SystemHost):
    INIT = ("/sbin/openrc-init",)
    SHUTDOWN = ("openrc-shutdown", "--poweroff", "now")
    init = "openrc"

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.write("/etc/init.d/lab-ssh", SSHD, 0o755)
        self.path("/etc/runlevels/default/lab-ssh").symlink_to("/etc/init.d/lab-ssh")

    def systemctl(self, verb, *_):
        if verb == "enable":
            self.run(["rc-update", "add", self.service, "default"])
        elif verb != "daemon-reload":
            self.run(["rc-service", self.service, verb])

    def pid(self):
        return int(self.run(["sh", "-c", f"cat /run/openrc/options/{self.service}/child_pid || echo 0"]).stdout)

    def is_active(self):
        """OpenRC has no word for ready, so the log of the last start has to tell. An agent says it only to systemd."""
        sign = "is up and running" if self.role == "server" else "Successfully registered node"
        return sign in self.log().rpartition(f"Starting {self.program}")[2] and bool(self.pid())

    def start(self, wait=True):
        self.write(f"/var/log/{self.service}.log", "")
        super().start(wait)

    def log(self, since=0):
        path = self.path(f"/var/log/{self.service}.log")
        return path.read_text() if path.exists() else ""

    def command(self):
        script = f". /etc/init.d/{self.service}; env; eval \"printf 'ARG=%s\\n'\" $command ${{command_args%%>>*}}"
        pairs = [line.split("=", 1) for line in self.run(["sh", "-c", script]).stdout.splitlines()]
        return [value for name, value in pairs if name == "ARG"], dict(pairs)


def remove_cgroup(path):
    for folder, _, _ in os.walk(path, topdown=False):
        with contextlib.suppress(OSError):
            os.rmdir(folder)
