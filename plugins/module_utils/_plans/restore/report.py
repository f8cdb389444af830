"""A restore in words: what the user agrees to, and afterwards what was kept."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._facts.membership import missing_servers
from ..._facts.resets import is_adopted
from ..._facts.restoring import KEPT_PREFIX
from ..._facts.steps import Prepare, Rejoin, RestartOldPods, Return, Revive, Save, SetDataAside, StopServer
from ..._tokens.durations import short_duration
from ..._tokens.timestamps import timestamp
from ..._words import listing
from .. import workloads
from ..notes import SYNC_COMMAND
from ..plan import Plan
from .choice import current_tokens
from .waves import Course

_RESTORE_COMMAND = "kubectl k3stoken restore -i INVENTORY --snapshot"


def plan_lines(fleet: Fleet, course: Course, plan: Plan, now: float) -> list[str]:
    journal = course.journal
    titled: dict[str, list[str]] = {}
    for wave in plan.opening + plan.agents + plan.closing[:1] + plan.closing[-1:]:
        titled.setdefault(wave.title, []).extend(wave.hosts)
    steps = [title if hosts[0] in title.split() else f"{title}: {listing(hosts)}" for title, hosts in titled.items()]
    if fresh := plan.hosts_of(Prepare):
        steps.insert(0, f"Set up the fresh hosts: {listing(fresh)}")
    was = current_tokens(fleet)
    tokens = journal["token"] + (f" and the agent token {journal['agent_token']}" if journal["agent_token"] else "")
    unchanged = was == (journal["token"], journal["agent_token"])
    lines = [*_what(fleet, course, now), f"The cluster ends on the token {tokens}{', as now' if unchanged else ''}."]
    if course.resets:
        lines.append("The API will be down from the stop until the first server is back.")
    lines += (f"{number}. {step}" for number, step in enumerate(steps, 1))
    return lines + list(_away(fleet, course))


def _what(fleet: Fleet, course: Course, now: float) -> t.Iterator[str]:
    journal, opened = course.journal, course.opened
    if is_adopted(journal):
        yield f"Finish the reset of {course.seed.host}. The cluster goes on from the data that it has now."
    elif fleet.is_external:
        yield "Bring the fleet onto the data that the external datastore has now. Restoring that is up to you."
    elif not opened:
        again = "" if course.resets else " The snapshot is in place, and is not put there again."
        yield f"Finish the restore of {journal['asked']} that was begun at {timestamp(journal['begun'])}.{again}"
    else:
        holder, found = opened.choice
        taken, age = timestamp(found["taken"]), short_duration(max(0, now - found["taken"]))
        yield f"Restore the {opened.contents['kind']} snapshot {found['place']}, from {holder}."
        yield f"It was taken at {taken}, so it is {age} old. The token {opened.token} opens it."
        yield f"LOST: every change in the cluster since {taken}. What it has now is kept on each server."


def _away(fleet: Fleet, course: Course) -> t.Iterator[str]:
    if fleet.unreachable:
        yield f"Not reached: {listing(fleet.unreachable)}. Once they are back, run this again with the same snapshot."
    has_started = any(server.facts["ca_digest"] for server in fleet.servers)
    if course.resets and has_started and all(server.control["unhealthy"] for server in fleet.servers):
        yield "No server could list the others. Make sure that any outside this run is stopped, or it serves old data."
    if lost := missing_servers(fleet):
        yield f"These servers are not in this run, and will be no members any more: {listing(lost)}."


def workload_lines(fleet: Fleet, plan: Plan) -> t.Iterator[str]:
    if workloads.is_rke2(fleet) and plan.hosts_of(StopServer):
        yield "RKE2's etcd, API server, scheduler and controller manager outlive its service, so they are ended too."
    yield from workloads.container_lines(fleet, plan.hosts_of(Revive, Rejoin, Return))
    yield from workloads.old_pod_lines(
        "pods that the restored data lacks are stopped, and pods that only it has are started. "
        "The others keep their view of the cluster from before the restore, until they restart.",
        restart=bool(plan.hosts_of(RestartOldPods)),
    )


def summary(course: Course, plan: Plan) -> list[str]:
    journal, server_dir = course.journal, f"{course.seed.facts['data_dir']}/server"
    what = course.opened.choice.found["name"] if course.opened else journal["asked"] or "its restored data"
    lines = [f"The cluster runs on {what}. Its server token is {journal['token']}, in {server_dir}/token."]
    kept = f"{server_dir}/db/{KEPT_PREFIX}-{journal['id']}"
    if journal["digest"] or plan.hosts_of(SetDataAside):
        lines.append(f"What each server had is in {kept}. Nothing prunes that.")
    saves = [wave.step.snapshot["name"] for wave in plan.work if isinstance(wave.step, Save)]
    if saves:
        lines.append(f"To go back: {_RESTORE_COMMAND} {saves[0]}")
    elif journal["digest"] and not is_adopted(journal):
        lines.append(f"To go back: {_RESTORE_COMMAND} {kept}/etcd/member/snap/db, or for sqlite {kept}/state.db")
    if is_adopted(journal) and journal["digest"] is None:
        lines.append("To leave the snapshot's token, or to return to a later one, run k3stoken.fleet.rotate.")
    elif journal["token"] == journal["snapshot_token"]:
        lines.append("That is the snapshot's token: check that vaults and installers have it.")
    if not plan.hosts_of(RestartOldPods):
        lines.append("Workloads: a pod that watches the API keeps its view from before the restore, until it restarts.")
    lines.append(f"A server that was away has the old data, and must not serve. To bring it in: {SYNC_COMMAND}")
    return lines
