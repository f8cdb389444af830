"""Stop a server so that nothing of its control plane serves, and nothing writes to its datastore's files."""

from __future__ import annotations

import contextlib
import os
import typing as t

from .._errors import K3sTokenError, NodeError
from .._node.processes import Process, listeners, users_of
from .._node.static_pods import CONTROL_PLANE, end_static_pods, kill, names_a_file_of
from .._printable_text import listing
from .._urls import split_url
from .k3s_server import Server

RESET_LOG = "k3stoken/reset.log"  # A reset that we start writes here, and is known by that.
_FIXED_PORTS = (2379, 2380, 2381, 2382, 10257, 10258, 10259)  # etcd's, and those of the controllers and the scheduler.
_LONGEST_WAIT = 60.0


def stop_server(server: Server, timeout: float) -> list[str]:
    """The user's pods keep running. Returns what was ended besides the service, in words."""
    server.service.stop()
    resets = _resets_left_running(server)
    kill(resets, server.clock)
    server.node.machine.remove(server.path(RESET_LOG))
    ended = [*resets, *end_static_pods(server.node, CONTROL_PLANE, server.clock)]
    obstacles: list[str] = []
    for __ in server.clock.poll(min(timeout, _LONGEST_WAIT)):
        if not (obstacles := list(_obstacles(server))):
            return [f"ended {listing(map(str, ended))}"] if ended else []
    raise NodeError(
        f"The service {server.node.service.name} has stopped, but {listing(obstacles)}",
        "Stop what is named here, then run again.",
    )


def _resets_left_running(server: Server) -> list[Process]:
    """By a step that was killed."""
    log = server.node.machine.locate(server.path(RESET_LOG))
    return [process for process in users_of([log]) if process.link("fd/1") == log]


def _obstacles(server: Server) -> t.Iterator[str]:
    """Another program on one of these ports, such as a load balancer, is none of ours."""
    node = server.node
    ports = set(_FIXED_PORTS)
    with contextlib.suppress(K3sTokenError):  # A port that is no number may be why its join has failed.
        ports.update([server.api_port, server.supervisor_port])
        ports.update(split_url(url).port or 0 for url in server.etcd_urls())
    folder = node.machine.locate(node.server_dir)  # k3s and RKE2 work there.
    for process, port in listeners(ports):
        if process.link("cwd") == folder or names_a_file_of(node, process):
            yield f"{process} still listens on port {port}"
    yield from (f"{process} still has the datastore's files open" for process in users_of(_data_files(server)))


def _data_files(server: Server) -> list[str]:
    """Also the files that were moved aside while an etcd still had them open."""
    return [
        os.path.join(folder, name)
        for folder, __, names in os.walk(server.node.machine.locate(server.path("db")))
        for name in names
        if name.startswith("state.db") or folder.endswith(("/member/snap", "/member/wal"))
    ]
