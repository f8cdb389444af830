"""A stand-in for the k3s and rke2 binaries. It shares no code with the product, and must fail where k3s fails."""

import contextlib
import os
import signal
import sys

from .config import Config
from .process import Build, Fatal, Host, Shutdown, log, log_to_file


def main(root, **build):
    host = Host(root, Build(**build))
    arguments = [word for word in sys.argv[1:] if word != "--debug"]
    if arguments[:1] == ["--version"]:
        print(f"{host.name} version {host.build.version} (0000000)\ngo version go1.24")
        return
    hide_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    os.umask(0o077)
    try:
        config = Config(host, arguments, os.environ)
        if config.get("log") and config.command in ("server", "agent"):
            log_to_file(host.path(config.get("log")), config.on("alsologtostderr"))
        log("info", f"Starting {host.name} {host.build.version}")
        run(config)
    except Shutdown as reason:
        if host.old:
            log("fatal", str(reason))
            sys.exit(1)
        log("error", f'Shutdown request received: "{reason}"')
    except Fatal as fatal:
        log("fatal", str(fatal))
        sys.exit(1)


def run(config):
    if config.command == "agent":
        from .agent import run_agent

        run_agent(config)
    elif config.command == "server" and (config.on("cluster-reset") or config.get("cluster-reset-restore-path")):
        from .reset import Reset

        Reset(config).run()
    elif config.command == "server":
        from .server import Server

        Server(config).run()
    elif config.command == "lab-killall":
        from .static_pods import StaticPods

        StaticPods(config).kill_all()
    elif config.command == "certificate rotate":
        from .certificate_rotate import rotate

        rotate(config)
    elif config.command == "etcd-snapshot":
        from .member import Member

        log("info", f"Snapshot {Member(config).snapshot(config.get('name', 'on-demand'), config.get('dir'))} saved.")
    else:
        raise Fatal(f"No help topic for '{config.command}'")


def hide_arguments():
    """k3s overwrites its process title."""
    with contextlib.suppress(OSError), open("/proc/self/stat") as status, open("/proc/self/mem", "r+b", 0) as memory:
        start, end = map(int, status.read().rpartition(")")[2].split()[45:47])
        memory.seek(start)
        memory.write(b"k3s".ljust(end - start, b"\0"))
