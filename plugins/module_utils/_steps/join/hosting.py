"""What the join role asks of a host besides joining."""

from __future__ import annotations

import typing as t

from ..._clock import Clock
from ..._errors import RefusedError
from ..._node.discovery import discover
from ..._node.machine import Machine
from ..._plans.join.wishes import Config
from ..._server.server import Server
from .look import look, node_password_matches, sha256_of
from .seed import Seed


def run_step(
    step: t.Mapping[str, t.Any], machine: Machine, service: str | None, config: Config, clock: Clock
) -> dict[str, t.Any]:
    name = step["name"]
    if name == "look":
        return {"host": look(machine, service, config)}
    if name == "match":
        return {"matches": node_password_matches(machine, step["hash"])}
    if name == "checksum":
        return {"checksum": sha256_of(machine, step["path"]), "location": machine.locate(step["path"])}
    node = discover(machine, service)
    if node.role != "server":
        raise RefusedError("This host is no server", "Check the server group.")
    seed = Seed(Server(node, clock))
    if name == "forget":
        seed.forget(step["nodes"])
        return {"changed": True}
    return {"secrets": seed.secrets()} if name == "secrets" else {"cluster": seed.facts(step["nodes"])}
