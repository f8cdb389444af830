"""One server's part in a rolling restart. It never takes a second etcd member down."""

from __future__ import annotations

import dataclasses

from ..._clock import Timeouts
from ..._node.node_identity import pin_name
from ..._server.etcd_quorum import transfer_leadership, wait_for_peers
from ..._server.k3s_server import Server
from ..._steps.shared_steps import RestartOptions
from ..step_outcome import Outcome


@dataclasses.dataclass
class RestartGoal:
    """What must hold after a restart. Each job that restarts servers has its own."""

    server: Server
    timeouts: Timeouts

    def problem(self) -> str | None:
        """Why the goal does not hold yet, or None."""
        raise NotImplementedError

    def needs_restart(self) -> bool:
        return self.problem() is not None

    def restart(self) -> list[str]:
        """Restart the service and wait for the goal, as with ServiceStart. Returns what was done, in words."""
        raise NotImplementedError


def restart_server(goal: RestartGoal, options: RestartOptions) -> Outcome | None:
    """None if the goal holds already."""
    server = goal.server
    if not goal.needs_restart():
        return None
    done: list[str] = []
    warnings: list[str] = []
    if server.datastore == "etcd" and not options.together:
        peers = wait_for_peers(server, goal.timeouts.timeout)
        if options.leader_candidates is not None:
            done, warnings = transfer_leadership(server, peers, options.leader_candidates)
    return Outcome(True, "; ".join([*done, *pin_name(server.node), *goal.restart()]), warnings=warnings)
