"""Control a node's service. Nothing here waits for k3s: its units have no start timeout, so that can take for ever."""

from __future__ import annotations

import contextlib
import os
import re
import typing as t

from .._errors import NodeError
from .files_and_commands import Machine
from .find_k3s_service import Node
from .service_command import Service

_LOG_LINES = 2000
_LOG_BYTES = 512 * 1024


class ServiceState(t.NamedTuple):
    state: str  # In systemd's words: active, activating, failed, inactive.
    pid: int


class ServiceManager(t.Protocol):
    def state(self) -> ServiceState: ...

    def reload(self) -> None:
        """Take in edited service files, so that even a restart that we did not ask for uses them."""

    def restart(self) -> None: ...

    def stop(self) -> None: ...

    def is_enabled(self) -> bool: ...

    def set_enabled(self, enabled: bool) -> None: ...

    def log_from_now(self, now: float) -> t.Callable[[], list[str]]: ...


def manager_for(node: Node) -> ServiceManager:
    return (Systemd if node.service.manager == "systemd" else OpenRC)(node.machine, node.service)


def log_from_now(node: Node, now: float) -> t.Callable[[], list[str]]:
    """A bad flag still goes to the service's own log, since k3s dies of it before it opens its file."""
    logs = [manager_for(node).log_from_now(now)]
    logs += [_file_from_now(node.machine, node.log_file)] if node.log_file else []
    return lambda: [line for log in logs for line in log()]


def _file_from_now(machine: Machine, path: str) -> t.Callable[[], list[str]]:
    status = machine.stat(path)
    start = status.st_size if status else 0

    def lines() -> list[str]:
        with contextlib.suppress(OSError), open(machine.locate(path), "rb") as log:
            end = log.seek(0, os.SEEK_END)
            log.seek(max(start if start <= end else 0, end - _LOG_BYTES))
            return log.read().decode(errors="replace").splitlines()
        return []

    return lines


def version_of(machine: Machine, binary: str) -> str | None:
    found = re.search(r"\bv\d+\.\d+\.\d+\S*", machine.run([machine.program(binary), "--version"]).stdout)
    return found[0] if found else None


def _checked(machine: Machine, command: list[str], timeout: float = 60) -> str:
    done = machine.run(command, timeout)
    if done.status:
        reason = done.stderr.strip().partition("\n")[0] or f"status {done.status}"
        raise NodeError(
            f"`{' '.join(command)}` failed: {reason}", "Run as root on the node itself, and check the service."
        )
    return done.stdout


class Systemd:
    def __init__(self, machine: Machine, service: Service) -> None:
        self._machine = machine
        self._unit = f"{service.name}.service"
        self._user = service.user

    def state(self) -> ServiceState:
        shown = self._systemctl("show", "-p", "ActiveState,MainPID", self._unit)
        values = {key: value for key, __, value in (line.partition("=") for line in shown.splitlines())}
        return ServiceState(values.get("ActiveState", "unknown"), int(values.get("MainPID") or 0))

    def reload(self) -> None:
        self._systemctl("daemon-reload")

    def restart(self) -> None:
        self.reload()
        self._machine.run(self._command("systemctl", "reset-failed", self._unit))  # Lifts the start limit.
        self._systemctl("restart", "--no-block", self._unit)

    def stop(self) -> None:
        self._systemctl("stop", self._unit)

    def is_enabled(self) -> bool:
        top = f"{self._user.home}/.config/systemd/user" if self._user else "/etc/systemd/system"
        return any(self._machine.is_link(f"{top}/{folder}/{self._unit}") for folder in self._machine.listdir(top))

    def set_enabled(self, enabled: bool) -> None:
        self._systemctl("enable" if enabled else "disable", self._unit)

    def log_from_now(self, now: float) -> t.Callable[[], list[str]]:
        arguments = ["-u", self._unit, "--since", f"@{now:.6f}", "-n", str(_LOG_LINES), "-o", "cat", "--no-pager"]

        def lines() -> list[str]:
            return self._machine.run(self._command("journalctl", *arguments)).stdout.splitlines()

        return lines

    def _systemctl(self, *arguments: str) -> str:
        return _checked(self._machine, self._command("systemctl", *arguments))

    def _command(self, program: str, *arguments: str) -> list[str]:
        if not self._user:
            return [program, *arguments]
        switch = [] if os.geteuid() == self._user.uid else ["runuser", "-u", self._user.name, "--"]
        return [*switch, "env", f"XDG_RUNTIME_DIR=/run/user/{self._user.uid}", program, "--user", *arguments]


class OpenRC:
    """It has no word for readiness: a service is active while its process lives."""

    def __init__(self, machine: Machine, service: Service) -> None:
        self._machine = machine
        self._name = service.name

    def state(self) -> ServiceState:
        if not self._machine.is_link(f"/run/openrc/started/{self._name}"):
            return ServiceState("inactive", 0)
        # Under supervise-daemon, the pid file names the supervisor.
        for path in (f"/run/openrc/options/{self._name}/child_pid", f"/run/{self._name}.pid"):
            pid = (self._machine.read(path) or b"").strip()
            if pid.isdigit():
                alive = self._machine.exists(f"/proc/{int(pid)}")
                return ServiceState("active", int(pid)) if alive else ServiceState("activating", 0)
        return ServiceState("activating", 0)

    def reload(self) -> None:
        """There is no such thing: a respawn keeps the old arguments until the service is restarted."""

    def restart(self) -> None:
        _checked(self._machine, ["rc-service", self._name, "restart"], timeout=120)

    def stop(self) -> None:
        _checked(self._machine, ["rc-service", self._name, "stop"], timeout=120)

    def is_enabled(self) -> bool:
        return self._machine.is_link(f"/etc/runlevels/default/{self._name}")

    def set_enabled(self, enabled: bool) -> None:
        if enabled != self.is_enabled():
            _checked(self._machine, ["rc-update", "add" if enabled else "del", self._name, "default"])

    def log_from_now(self, now: float) -> t.Callable[[], list[str]]:
        return _file_from_now(self._machine, f"/var/log/{self._name}.log")
