"""All that a join has put on its host, so that just that can be taken back, by a later run too."""

from __future__ import annotations

import base64
import contextlib
import json
import os
import shutil
import stat
import typing as t

from ..._errors import InputError, NodeError
from ..._facts.parsing import parse
from ..._node.discovery import Node
from ..._node.machine import Machine
from ..._node.service import manager_for

_JOURNAL = "/var/lib/rancher/k3stoken/join.json"
_FORMAT = 1
_CREDENTIALS = (".crt", ".key", ".kubeconfig", "pod-manifests")


class Replaced(t.TypedDict):
    content: str  # In base64.
    mode: int


class Journal(t.TypedDict):
    format: int
    service: str
    url: str
    created: list[str]  # Files and folders, oldest first.
    replaced: dict[str, Replaced]
    started: bool
    was_enabled: bool
    data_before: list[str]  # What k3s had written before our start.
    had_member: bool
    members_before: list[int]
    failure: str  # Set once the join is being undone.


class Footprint:
    """Each thing is noted before it is done. A server's notes are on disk, since its join must never be forgotten."""

    def __init__(self, machine: Machine, journal: Journal, *, on_disk: bool) -> None:
        self._machine = machine
        self._on_disk = on_disk
        self.journal = journal

    @classmethod
    def begin(cls, machine: Machine, role: str, service: str, url: str) -> Footprint:
        journal = Journal(
            format=_FORMAT,
            service=service,
            url=url,
            created=[],
            replaced={},
            started=False,
            was_enabled=False,
            data_before=[],
            had_member=False,
            members_before=[],
            failure="",
        )
        return cls(machine, journal, on_disk=role == "server")

    @classmethod
    def left_on(cls, machine: Machine) -> Footprint | None:
        content = machine.read(_JOURNAL)
        with contextlib.suppress(ValueError, InputError):
            journal = None if content is None else parse(Journal, json.loads(content))
            if journal is None or journal["format"] == _FORMAT:
                return journal and cls(machine, journal, on_disk=True)
        raise NodeError(
            f"{_JOURNAL} tells of a join that was cut short, and is damaged or from a newer k3stoken",
            "Do not stop this server. If it is healthy, remove that file.",
        )

    @property
    def had_static_pods(self) -> bool:
        return any(path.endswith("/pod-manifests") for path in self.journal["data_before"])

    def save(self) -> None:
        if self._on_disk:
            self._machine.write(_JOURNAL, json.dumps(self.journal).encode(), mode=0o600)

    def close(self) -> None:
        self._machine.remove(_JOURNAL)

    def touch(self, path: str) -> None:
        """Note a file as it is, before we or a script of ours write it."""
        journal, content, status = self.journal, self._machine.read(path), self._machine.stat(path)
        if path in journal["created"] or path in journal["replaced"]:
            return
        if content is None or status is None:
            journal["created"] += [*self._missing_folders(path), path]
        else:
            encoded = base64.b64encode(content).decode()
            journal["replaced"][path] = {"content": encoded, "mode": stat.S_IMODE(status.st_mode)}
        self.save()

    def write(self, path: str, content: bytes, mode: int = 0o600, folder_mode: int | None = None) -> None:
        folder = os.path.dirname(path)
        is_new_folder = not self._machine.exists(folder)
        self.touch(path)
        if is_new_folder and folder_mode is not None:  # It may be what keeps the file private.
            os.makedirs(self._machine.locate(os.path.dirname(folder)), 0o755, exist_ok=True)
            os.mkdir(self._machine.locate(folder), folder_mode)
        self._machine.write(path, content, mode=mode)

    def note_start(self, node: Node, had_member: bool, members: list[int]) -> None:
        self.journal["started"], self.journal["was_enabled"] = True, manager_for(node).is_enabled()
        self.journal["data_before"] = self._data_of(node)
        self.journal["had_member"], self.journal["members_before"] = had_member, members
        self.save()

    def take_back(self, node: Node | None) -> None:
        """The service has stopped. A binary stays, and so does the node password."""
        journal, machine = self.journal, self._machine
        if node and journal["started"]:
            manager_for(node).set_enabled(journal["was_enabled"])
            for path in set(self._data_of(node)) - set(journal["data_before"]):
                if machine.is_folder(path) and not machine.is_link(path):
                    shutil.rmtree(machine.locate(path))
                else:
                    machine.remove(path)
        for path, old in journal["replaced"].items():
            machine.write(path, base64.b64decode(old["content"]), mode=old["mode"])
        for path in reversed(journal["created"]):
            if machine.is_folder(path):
                with contextlib.suppress(OSError):  # Others have put files in it.
                    os.rmdir(machine.locate(path))
            else:
                machine.remove(path)
        if node:
            manager_for(node).reload()
        self.close()

    def _missing_folders(self, path: str) -> list[str]:
        folder = os.path.dirname(path)
        return [] if self._machine.exists(folder) else [*self._missing_folders(folder), folder]

    def _data_of(self, node: Node) -> list[str]:
        """What ties a host to a cluster: a server's keys and database, a node's certificates, the admin kubeconfig."""
        machine, agent, server = self._machine, f"{node.data_dir}/agent", node.server_dir
        paths = [f"{agent}/{name}" for name in machine.listdir(agent) if name.endswith(_CREDENTIALS)]
        for folder in (server, f"{server}/db", f"{server}/tls", f"{server}/cred"):
            paths += [f"{folder}/{name}" for name in machine.listdir(folder)]
        kubeconfig = node.setting("write-kubeconfig") or node.distribution.kubeconfig
        return paths + ([kubeconfig] if node.role == "server" and machine.exists(kubeconfig) else [])
