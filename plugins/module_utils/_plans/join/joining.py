"""The plan of `join`: which hosts join and in what order, and which are refused."""

from __future__ import annotations

import collections
import typing as t

from ..._errors import K3sTokenError, RefusedError
from ..._facts.joining import HostFacts, PasswordHashes, Wish
from ..._facts.parsing import parse
from ..._facts.revocations import half_done_refusals, latest
from ..._facts.steps import Look, Match, ReadHashes, Resume
from ..inquiry import Inquiry
from ..locking import lock_refusals
from ..plan import Plan, Run, Wave
from .cluster import Cluster, put_out_among, servers_among
from .orders import Applicant, Order, Request, already_in, order
from .waves import SERVERS, add_count, add_joins, add_lock, add_revocation, describe, summary

_PUT_OUT = (
    "A revocation put this host out, and it has not been reinstalled since, so it gets no token. "
    "Take it out of the inventory, or reinstall it and run again."
)


class Hosts(t.NamedTuple):
    wishes: t.Mapping[str, Wish]  # Of the hosts in the play.
    facts: t.Mapping[str, HostFacts]
    problems: t.Mapping[str, str]  # Of those that could not be looked at.
    server_group: t.Sequence[str]  # --limit may have left these out of the play.


def survey_servers(hosts: Hosts, inquiry: Inquiry) -> Hosts:
    """Also those outside the play."""
    facts, problems = dict(hosts.facts), dict(hosts.problems)
    for host in hosts.server_group:
        if host not in facts and host not in problems:
            reply = inquiry.ask(host, Look())
            if reply.answer:
                facts[host] = parse(HostFacts, reply.answer)
            else:
                problems[host] = reply.problem or ""
    return hosts._replace(facts=facts, problems=problems)


def plan_join(hosts: Hosts, request: Request, run: Run, inquiry: Inquiry) -> Plan:
    plan = Plan(run.holder["run"])
    put_out = put_out_among(hosts.facts)
    plan.set_aside = {host: _PUT_OUT for host in put_out if host in hosts.wishes}
    hosts = _without(hosts, put_out)
    cluster = Cluster.among({host: hosts.facts[host] for host in hosts.server_group if host in hosts.facts})
    servers = cluster.servers if cluster else servers_among(hosts.facts)
    applicants = {host: Applicant(wish, hosts.facts[host]) for host, wish in hosts.wishes.items()}
    unfinished = {host: applicants.pop(host) for host in hosts.wishes if hosts.facts[host]["unfinished"]}
    plan.refusals = list(map(str, lock_refusals({host: seed["lock"] for host, seed in servers.items()}, run)))
    plan.refusals += map(str, half_done_refusals(latest(seed["revocation"] for seed in servers.values())))
    if not cluster and not unfinished:
        plan.refusals.append(str(_no_seed(hosts)))
    if plan.refusals or inquiry.open:
        return plan
    for host, applicant in unfinished.items():
        plan.lines.append(f"{host}: its join was cut short, and is finished or undone")
        plan.opening.append(
            Wave(f"Finish the join of {host}", [host], Resume(applicant.wish["wait_ready"]), chain=SERVERS)
        )
    if cluster:
        orders = _orders(plan, _with_matches(applicants, cluster, inquiry), cluster, request, inquiry)
        if not unfinished:  # Or its member would look unhealthy. Each server checks again before it starts.
            _drop_servers_if_unhealthy(plan, orders, cluster)
        add_joins(plan, orders, cluster, request, run)
        add_count(plan, orders, cluster)
        add_revocation(plan, orders, cluster, [each.name for each in applicants.values()])
        plan.lines += describe(orders, cluster)
        plan.summary = summary(orders)
    else:
        waiting = (host for host, each in applicants.items() if not each.facts["running"] and not each.facts["seed"])
        plan.set_aside.update(dict.fromkeys(waiting, "Not tried, since the API was down. Run again."))
    add_lock(plan, servers, run, cluster.seed["members"] if cluster and not unfinished else [])
    plan.lines += [f"{host}: refused" for host in plan.set_aside]
    return plan


def _without(hosts: Hosts, put_out: list[str]) -> Hosts:
    return hosts._replace(
        wishes={host: wish for host, wish in hosts.wishes.items() if host not in put_out},
        facts={host: facts for host, facts in hosts.facts.items() if host not in put_out},
        problems={**hosts.problems, **dict.fromkeys(put_out, "a revocation put it out")},
    )


def _no_seed(hosts: Hosts) -> RefusedError:
    def reason(host: str) -> str:
        seed = hosts.facts[host]["seed"] if host in hosts.facts else None
        return hosts.problems.get(host) or (seed["trouble"] or "it has no API server" if seed else "not running")

    return RefusedError(
        "No server can take in nodes, so the cluster is not healthy or not in the inventory:"
        + "".join(f"\n{host}: {reason(host)}" for host in hosts.server_group),
        "Put a running one in the server group. If etcd has lost its quorum, start the servers that are down.",
    )


def _with_matches(applicants: t.Mapping[str, Applicant], cluster: Cluster, inquiry: Inquiry) -> dict[str, Applicant]:
    """Whether each host is the one that the cluster knows under its name. The password stays on the host."""

    def is_in_doubt(each: Applicant) -> bool:
        settled = (
            each.facts["running"]
            and each.name in cluster.nodes
            and not cluster.is_cut_off(each.facts)
            and (each.facts["member"] or not cluster.member_named(each.name))
        )
        return each.facts["has_node_password"] and each.name in cluster.node_passwords and not settled

    doubted, known = {host: each for host, each in applicants.items() if is_in_doubt(each)}, dict(applicants)
    if doubted:
        reply = inquiry.ask(cluster.seed_host, ReadHashes(sorted(each.name for each in doubted.values())))
        if reply.problem:
            raise RefusedError(f"{cluster.seed_host} could not read the node passwords", reply.problem)
        hashes = parse(PasswordHashes, reply.answer)["by_node"] if reply.answer else {}
        for host, each in doubted.items():
            matches = each.name in hashes and inquiry.ask(host, Match(hashes[each.name])).answer is True
            known[host] = each._replace(password_matches=matches)
    return known


def _orders(
    plan: Plan, applicants: t.Mapping[str, Applicant], cluster: Cluster, request: Request, inquiry: Inquiry
) -> dict[str, Order]:
    hosts_by_name, orders = collections.defaultdict(list), {}
    for host, applicant in applicants.items():
        hosts_by_name[applicant.name].append(host)
    for host, applicant in applicants.items():
        try:
            note = already_in(applicant, cluster)
            if note:
                plan.lines.append(f"{host}: {note}")
                continue
            if len(hosts_by_name[applicant.name]) > 1:
                raise RefusedError(
                    f"{' and '.join(hosts_by_name[applicant.name])} would have one node name, {applicant.name}",
                    "Give each its own with k3stoken_node_name.",
                )
            orders[host] = order(applicant, cluster, request, inquiry)
        except K3sTokenError as error:
            plan.set_aside[host] = str(error)
    return orders


def _drop_servers_if_unhealthy(plan: Plan, orders: dict[str, Order], cluster: Cluster) -> None:
    servers = [host for host, each in orders.items() if each.step.role == "server"]
    try:
        cluster.check_health(servers, [each.replaces.member for each in orders.values() if each.replaces])
    except RefusedError as error:
        for host in servers:
            plan.set_aside[host] = str(error)
            del orders[host]
