"""What the user asks of a rotation or a sync. Other jobs on a whole fleet use a part of it."""

from __future__ import annotations

import math
import re
import typing as t

from ..._errors import InputError
from ..._facts.old_pods import OldPodCount

Goal = t.Literal["server", "agent", "sync"]  # The token to rotate, or sync for none.


class FleetRequest(t.NamedTuple):
    goal: Goal = "server"
    wanted: str | None = None
    supplied: str | None = None  # The wanted token, if the user gave its password, and so has a copy of it.
    spare: str = ""  # The fingerprint of a fresh password, for use if none is wanted.
    remove_agent_token: bool = False
    max_age: float | None = None
    agent_batch: str = "25%"
    restart_agents: bool = True
    hand_over: bool = True
    whole_fleet: bool = True  # If not, the user sees to the other servers.
    allow_managed: bool = False
    export: bool = False  # Whether the controller needs the passwords, for a vault file.
    inventory_variables: tuple[str, ...] = ()  # Installers' token variables that the inventory defines.

    restarts: t.Mapping[str, bool] = {}  # The agents that set restart_agents for themselves.
    left_out: t.Mapping[str, list[str]] | None = None  # See RunScope. None where the user sees to all other nodes.
    ignored_nodes: tuple[str, ...] = ()
    restart_pods: bool = False
    old_pods: OldPodCount | None = None  # With restart_pods, if the API could be asked.

    def restarts_agent(self, host: str) -> bool:
        return self.restarts.get(host, self.restart_agents)

    def batch_size(self, agents: int) -> int:
        match = re.fullmatch(r"([1-9][0-9]{0,5})(%?)", self.agent_batch)
        if not match:
            raise InputError("k3stoken_agent_batch is not a count or a percentage", "Give one such as 10 or 25%.")
        return max(1, math.ceil(agents * int(match[1]) / 100)) if match[2] else int(match[1])
