"""What the module `k3s_node_info`, a status and an audit learn of one host."""

from __future__ import annotations

import contextlib
import typing as t

from ._clock import Clock
from ._errors import K3sTokenError, NotInstalledError
from ._handlers.survey import survey
from ._node.files_and_commands import Machine
from ._node.find_k3s_service import discover
from ._server.k3s_server import Server


def node_info(machine: Machine, service: str | None, *, audit: bool = False, tokens: bool = False) -> dict[str, t.Any]:
    """With `tokens`, a healthy server also lists the bootstrap tokens, without their secrets."""
    try:
        node = discover(machine, service)
    except NotInstalledError:
        return {"changed": False, "installed": False}
    facts = survey(node, Clock(), objects=audit)
    result: dict[str, t.Any] = {"changed": False, "installed": True, **facts}
    # The imports are late, since a node compiles all that it imports.
    if audit:
        from ._handlers.audit_node import node_findings

        result["findings"] = node_findings(node, facts, Clock())
    if tokens and facts["control"] and facts["control"]["apiserver"] and not facts["control"]["unhealthy"]:
        from ._handlers.status_api import described_tokens

        with contextlib.suppress(K3sTokenError, OSError):  # The status says that they are not known.
            result["bootstrap_tokens"] = described_tokens(Server(node, Clock()).api)
    return result
