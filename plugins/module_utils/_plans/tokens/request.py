"""What the user asks of a run."""

from __future__ import annotations

import dataclasses
import math
import re

from ..._errors import InputError
from ..._facts.survey import Holder


@dataclasses.dataclass(frozen=True)
class Request:
    goal: str  # server, agent or sync
    holder: Holder
    now: float
    spare: str  # The fingerprint of a fresh password, for use if none is wanted.
    wanted: str | None = None
    remove_agent_token: bool = False
    max_age: float | None = None
    agent_batch: str = "25%"
    restart_agents: bool = True
    hand_over: bool = True
    whole_fleet: bool = True  # If not, the user sees to the other servers.
    allow_managed: bool = False
    export: bool = False  # Whether the controller needs the passwords, for a vault file.
    inventory_variables: tuple[str, ...] = ()  # Installers' token variables that the inventory defines.
    dead_runs: frozenset[str] = frozenset()
    timeout: float = 300.0

    def batch_size(self, agents: int) -> int:
        match = re.fullmatch(r"([1-9][0-9]{0,5})(%?)", self.agent_batch)
        if not match:
            raise InputError("k3stoken_agent_batch is not a count or a percentage", "Give one such as 10 or 25%.")
        return max(1, math.ceil(agents * int(match[1]) / 100)) if match[2] else int(match[1])
