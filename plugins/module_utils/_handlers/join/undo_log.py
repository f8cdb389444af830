"""All that a join has put on its host, so that just that can be taken back, by a later run too."""

from __future__ import annotations

import base64
import contextlib
import os
import shutil
import stat
import typing as t

from ..._node.checkpoint_file import CheckpointFile
from ..._node.files_and_commands import Machine
from ..._node.find_k3s_service import Node
from ..._node.service_manager import manager_for

_STATE_FILE = "/var/lib/rancher/k3stoken/join.json"
_CREDENTIALS = (".crt", ".key", ".kubeconfig", "pod-manifests")


class Replaced(t.TypedDict):
    content: str  # In base64.
    mode: int


class JoinState(t.TypedDict):
    """The content of join.json."""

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


class UndoLog:
    """Each change is recorded before it is made. A server's log is on disk, since its join must never be forgotten."""

    def __init__(self, machine: Machine, state: JoinState, *, on_disk: bool) -> None:
        self._machine = machine
        self._on_disk = on_disk
        self.state = state

    @classmethod
    def begin(cls, machine: Machine, role: str, service: str, url: str) -> UndoLog:
        state = JoinState(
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
        return cls(machine, state, on_disk=role == "server")

    @classmethod
    def read_from(cls, machine: Machine) -> UndoLog | None:
        """The log of a join that was cut short."""
        state = _checkpoint_file(machine).read()
        return state and cls(machine, state, on_disk=True)

    @property
    def had_static_pods(self) -> bool:
        return any(path.endswith("/pod-manifests") for path in self.state["data_before"])

    def save(self) -> None:
        if self._on_disk:
            _checkpoint_file(self._machine).write(self.state)

    def close(self) -> None:
        _checkpoint_file(self._machine).remove()

    def touch(self, path: str) -> None:
        """Record a file as it is, before we or a script of ours write it."""
        state, content, status = self.state, self._machine.read(path), self._machine.stat(path)
        if path in state["created"] or path in state["replaced"]:
            return
        if content is None or status is None:
            state["created"] += [*self._missing_folders(path), path]
        else:
            encoded = base64.b64encode(content).decode()
            state["replaced"][path] = {"content": encoded, "mode": stat.S_IMODE(status.st_mode)}
        self.save()

    def write(self, path: str, content: bytes, mode: int = 0o600, folder_mode: int | None = None) -> None:
        folder = os.path.dirname(path)
        is_new_folder = not self._machine.exists(folder)
        self.touch(path)
        if is_new_folder and folder_mode is not None:  # It may be what keeps the file private.
            os.makedirs(self._machine.locate(os.path.dirname(folder)), 0o755, exist_ok=True)
            os.mkdir(self._machine.locate(folder), folder_mode)
        self._machine.write(path, content, mode=mode)

    def record_start(self, node: Node, had_member: bool, members: list[int]) -> None:
        self.state["started"], self.state["was_enabled"] = True, manager_for(node).is_enabled()
        self.state["data_before"] = self._data_of(node)
        self.state["had_member"], self.state["members_before"] = had_member, members
        self.save()

    def undo(self, node: Node | None) -> None:
        """The service has stopped. A binary stays, and so does the node password."""
        state, machine = self.state, self._machine
        if node and state["started"]:
            manager_for(node).set_enabled(state["was_enabled"])
            for path in set(self._data_of(node)) - set(state["data_before"]):
                if machine.is_folder(path) and not machine.is_link(path):
                    shutil.rmtree(machine.locate(path))
                else:
                    machine.remove(path)
        for path, old in state["replaced"].items():
            machine.write(path, base64.b64decode(old["content"]), mode=old["mode"])
        for path in reversed(state["created"]):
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


def _checkpoint_file(machine: Machine) -> CheckpointFile[JoinState]:
    advice = "A join was cut short here, so do not stop this server. If the server is healthy, remove that file."
    return CheckpointFile(machine, _STATE_FILE, JoinState, advice)
