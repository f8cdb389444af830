"""Whether a job is whole, judged by the cluster's own Nodes and members and not by the inventory."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC
from .._facts.certificates import RENEW
from .._facts.membership import node_of, nodes_outside
from .._facts.survey import Membership, NodeFacts
from .._printable_text import listing


class RunScope(t.TypedDict):
    """What a run answers for."""

    membership: Membership  # As it was surveyed.
    nodes: list[str]  # The Nodes that the run accounts for.
    left_out: dict[str, list[str]]  # The hosts that the user left out or that were not reached, with their names.
    ignored: list[str]  # Patterns.
    retires: bool  # Whether a Node outside may hold a token that no longer works.
    restores: bool  # Whether a Node outside has been left with a later state than the cluster's.
    renews: bool  # Whether a Node outside has kept its old certificates.
    joining: dict[str, str]  # The Node that each host must have by the end.


class Verdict(t.NamedTuple):
    notes: list[str]
    failures: list[str]


def check_membership(scope: RunScope, membership: Membership, failed_hosts: t.Collection[str] = ()) -> Verdict:
    names = {node["name"] for node in membership["nodes"]}
    absent = [name for host, name in scope["joining"].items() if name not in names and host not in failed_hosts]
    learners = [node_of(m) for m in membership["members"] if m["learner"] and node_of(m) in scope["joining"].values()]
    verdict = Verdict([], [])
    if absent or learners:
        verdict.failures.append(f"The cluster does not count {listing(absent + learners)} as joined. Run join again.")
    if scope["restores"]:
        _add_left_behind(verdict, scope, membership)
    if not scope["retires"] and not scope["renews"]:
        return verdict
    state, risk, finish = (
        ("on a retired token", "may hold a retired token", SYNC)
        if scope["retires"]
        else ("on old certificates", "may have old certificates", RENEW)
    )
    outsiders, excused = _split(nodes_outside(membership["nodes"], scope["nodes"], scope["ignored"]), scope["left_out"])
    known_members = {member["id"] for member in scope["membership"]["members"]}
    outsiders += [node_of(m) for m in membership["members"] if known_members and m["id"] not in known_members]
    ignored = sorted(names.difference(scope["nodes"], outsiders, excused))
    if excused:
        verdict.notes.append(f"Left out, and maybe {state}: {', '.join(excused)}. To finish: {finish}")
    if ignored:
        verdict.notes.append(f"Ignored as asked, and maybe {state}: {', '.join(ignored)}.")
    if outsiders:
        verdict.failures.append(
            f"These Nodes are outside this run, and {risk}: {', '.join(dict.fromkeys(outsiders))}. "
            "If they are outside on purpose, list them in k3stoken_ignore_nodes. "
            f"Otherwise add their hosts to the inventory's agent group, and run: {finish}"
        )
    return verdict


def _add_left_behind(verdict: Verdict, scope: RunScope, membership: Membership) -> None:
    """A Node of the snapshot may be long gone. Only a Node that was Ready before the run is known to need it."""
    workers = [
        node
        for node in scope["membership"]["nodes"]
        if node["ready"] and not node["control_plane"] and not node["member"]
    ]
    outsiders = _split(nodes_outside(workers, scope["nodes"], scope["ignored"]), scope["left_out"])[0]
    others = [node["name"] for node in nodes_outside(membership["nodes"], scope["nodes"] + outsiders, scope["ignored"])]
    if others:
        verdict.notes.append(
            f"The restored data has Nodes that were not in this run: {listing(others)}. Delete those that are gone for "
            "good. For the others, run this again with their hosts and the same snapshot."
        )
    if outsiders:
        verdict.failures.append(
            f"These Nodes are outside this run, and were not brought back: {listing(outsiders)}. Restart their agents, "
            "or add their hosts to the inventory and run again. If that is on purpose, see k3stoken_ignore_nodes."
        )


def _split(nodes: list[NodeFacts], left_out: t.Mapping[str, list[str]]) -> tuple[list[str], list[str]]:
    """The Nodes that no host stands for, and the others. A host that was not asked has only its names to go by."""
    hosts = {name.lower(): host for host, names in left_out.items() for name in names}
    hosts.update({name.partition(".")[0]: hosts[name] for name in list(hosts) if not name[:1].isdigit()})
    matched = {
        node["name"]: next(
            filter(None, map(hosts.get, (node["name"], node["address"] or "", node["name"].partition(".")[0]))), None
        )
        for node in nodes
    }
    unmatched = [name for name, host in matched.items() if not host]
    # A host may be known under an alias. So the rest pass where there are enough such hosts to be them.
    outsiders = unmatched if len(unmatched) > len(left_out.keys() - set(matched.values())) else []
    return outsiders, sorted(matched.keys() - set(outsiders))
