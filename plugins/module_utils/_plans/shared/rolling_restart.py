"""The order in which servers restart without losing etcd's quorum, and whether the API lasts through that."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet, ServerView
from ..._steps.shared_steps import RestartOptions


class RollingRestart(t.NamedTuple):
    due: t.Sequence[ServerView]
    together: t.Sequence[ServerView]  # The due servers that cannot restart one at a time, such as those that are down.
    transfers_leadership: bool
    first: ServerView | None = None  # Other things being equal.

    def groups(self, fleet: Fleet, *, wait_ready: bool) -> t.Iterator[tuple[list[str], RestartOptions]]:
        """The hosts of each wave. A server that has an API server is always waited for until it is ready."""
        rest = sorted((server for server in self.due if server not in self.together), key=self._rank)
        restarted = [server for server in fleet.servers if server not in self.due]
        for group in [self.together] * bool(self.together) + [[server] for server in rest]:
            members = [member for server in restarted if (member := server.control["member"])]
            options = RestartOptions(
                wait_ready=wait_ready or group[0].control["apiserver"],
                together=group is self.together,
                leader_candidates=members if self.transfers_leadership else None,
            )
            yield [server.host for server in group], options
            restarted += group

    def _rank(self, server: ServerView) -> tuple[bool, ...]:
        """The datastore comes before the servers that read it, and an unhealthy server before a healthy one."""
        return not server.holds_datastore, not server.control["unhealthy"], server is not self.first


def api_outage(fleet: Fleet, *, new_client_ca: bool = False, replaces_static_pods: bool = False) -> str | None:
    """How to end a sentence that says that the API will be down. None where it stays up."""
    controls = [server.control for server in fleet.servers]
    members = [control for control in controls if control["datastore"] == "etcd"]
    if len(members) in (1, 2) and (replaces_static_pods or not all(control["outlives_service"] for control in members)):
        return f": with {len(members)} member(s), etcd has no quorum while one restarts."
    api_servers = [control for control in controls if control["apiserver"]]
    if len(api_servers) != 1:
        return None
    if replaces_static_pods or not api_servers[0]["outlives_service"]:
        return " while its only server restarts."
    return " while its only API server is replaced." if new_client_ca else None
