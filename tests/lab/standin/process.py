"""The stand-in's surroundings: its build, its files, its log, its injected faults and its service manager."""

import dataclasses
import json
import os
import re
import socket
import sys
import time
from pathlib import Path

FAULTS = "/var/lib/lab-faults.json"
OUTPUTS = [sys.stderr]


class Fatal(Exception):
    pass


class Shutdown(Exception):
    """A part of a running k3s has failed. Today's k3s then logs an error, and ends with status 0."""


@dataclasses.dataclass
class Build:
    name: str = "k3s"
    version: str = "v1.36.1+k3s1"
    dialect: str = "new"
    can_rotate: bool = True
    etcd: str = "etcd"
    quick: bool = False  # Shorter etcd elections and a cheaper hash of node passwords than k3s has.

    @property
    def release(self):
        return tuple(map(int, re.findall(r"\d+", self.version)[:3]))

    def is_before(self, *fixed_in):
        """`fixed_in` has the first release of each minor version that has a change."""
        of_own_minor = [each for each in fixed_in if each[:2] == self.release[:2]]
        return self.release < (of_own_minor or [min(fixed_in)])[0]


class Host:
    def __init__(self, root, build):
        self.root = Path(root)
        self.build = build
        self.name = build.name
        self.old = build.dialect == "old"

    def path(self, path):
        return self.root / str(path).lstrip("/")

    def hostname(self):
        """A folder host has no name of its own but this file."""
        own = self.path("/etc/hostname")
        return own.read_text().strip() if self.root != Path("/") and own.exists() else socket.gethostname()

    def write(self, path, content):
        target = self.path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content.encode() if isinstance(content, str) else content)

    def fault(self, name):
        """The fault's options if it is switched on. One with `times` wears off."""
        path = self.path(FAULTS)
        faults = json.loads(path.read_text()) if path.exists() else {}
        options = faults.get(name)
        if options is None or options.get("times") == 0:
            return None
        if "times" in options:
            path.write_text(json.dumps({**faults, name: {**options, "times": options["times"] - 1}}))
        return {"on": True, **options}


def log(level, message):
    stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    say(f'time="{stamp}" level={level} msg={json.dumps(message)}')


def say(line):
    for output in OUTPUTS:
        print(line, file=output, flush=True)


def log_to_file(path, also_stderr):
    """k3s then runs itself as a child, and tells systemd at once that it is ready."""
    path.parent.mkdir(parents=True, exist_ok=True)
    OUTPUTS[:] = [path.open("a"), *([sys.stderr] if also_stderr else [])]
    notify_ready()
    os.environ.pop("NOTIFY_SOCKET", None)


def notify_ready():
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(b"READY=1", address.replace("@", "\0", 1) if address[0] == "@" else address)
