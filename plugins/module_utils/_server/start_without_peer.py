"""Make an older server take the bootstrap data from its own etcd member at its next start.

It would ask the peer that `server` names, and that peer would answer with the old files on its own disk.
"""

from __future__ import annotations

import contextlib
import typing as t

from .._errors import NodeError
from .._facts.releases import BOOTSTRAP_DATA_FROM_DATASTORE, lacks
from .._node.checkpoint_file import CheckpointFile
from .._node.join_settings import set_server
from .._node.service_manager import version_of
from .k3s_server import Server


class _OwnServer(t.TypedDict):
    url: str


def clear_server_setting(server: Server) -> None:
    """Where that cannot be done, the start is tried as it is: the peer may well have the new files."""
    server = server.anew()
    node, given = server.node, server.node.configuration.winner("server")
    if not (
        given and server.has_member and lacks(version_of(node.machine, node.binary), BOOTSTRAP_DATA_FROM_DATASTORE)
    ):
        return
    with contextlib.suppress(NodeError):
        if given.origin in ("config", "environment"):
            node.machine.write(_drop_in(server), f'{given.spelling}: ""\n'.encode(), mode=0o644)
        elif server.runs_apiserver and given.value.text != _own_url(server):
            # No file can override a flag. The server's own port is closed at that moment, which has the same effect.
            _record(server).write({"url": given.value.text})
            set_server(node, _own_url(server))
            server.service.reload()


def put_server_setting_back(server: Server) -> None:
    """Also after a run that was killed."""
    if server.node.machine.exists(_drop_in(server)):
        server.node.machine.remove(_drop_in(server))
    if own := _record(server).read():
        server = server.anew()
        if server.node.server_url == _own_url(server):
            set_server(server.node, own["url"])
            server.service.reload()
        _record(server).remove()


def _own_url(server: Server) -> str:
    return server.url_at(server.supervisor_port)


def _drop_in(server: Server) -> str:
    return f"{server.node.configuration.config_file}.d/zzz-k3stoken-no-server.yaml"


def _record(server: Server) -> CheckpointFile[_OwnServer]:
    advice = "See that this server's `server` setting is right, and remove that file."
    return CheckpointFile(server.node.machine, server.path("k3stoken/own-server.json"), _OwnServer, advice)
