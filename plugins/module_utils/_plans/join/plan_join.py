"""The plan of `join`: which hosts join and in what order, and which are refused."""

from __future__ import annotations

import collections
import typing as t

from ..._audit.certificate_checks import certificate_findings, warning_lines
from ..._errors import K3sTokenError, RefusedError
from ..._facts.checkpoint import half_done_refusals
from ..._facts.join_facts import HostFacts, HostRequest, PasswordHashes
from ..._facts.typed_data import parse
from ..._facts.unfinished_jobs import stored_checkpoints
from ..._steps.join_steps import CompareNodePassword, ReadNodePasswordHashes, ResumeServerJoin, SurveyForJoin
from ..host_questions import Questions
from ..plan import LATER_SERVERS, Plan, Run, Wave
from ..shared.cluster_lock import add_lock, lock_refusals
from ..shared.refusals import certificate_refusal
from . import plan_text
from .existing_cluster import ExistingCluster, revoked_among, servers_among
from .plan_one_host import JoiningHost, JoinRequest, PlannedJoin, already_joined, plan_one_host
from .waves import add_joins, add_node_check, add_token_deletion, node_token_record

_REVOKED = (
    "This host was revoked, and it has not been reinstalled since, so it gets no token. "
    "Take it out of the inventory, or reinstall it and run again."
)


class JoinHosts(t.NamedTuple):
    requests: t.Mapping[str, HostRequest]  # Of the hosts in the play.
    facts: t.Mapping[str, HostFacts]
    problems: t.Mapping[str, str]  # Of the hosts that could not be surveyed.
    server_group: t.Sequence[str]  # --limit may have left these out of the play.


def survey_servers(hosts: JoinHosts, questions: Questions) -> JoinHosts:
    """Also those outside the play."""
    facts, problems = dict(hosts.facts), dict(hosts.problems)
    for host in hosts.server_group:
        if host not in facts and host not in problems:
            reply = questions.ask(host, SurveyForJoin())
            if reply.answer:
                facts[host] = parse(HostFacts, reply.answer)
            else:
                problems[host] = reply.problem or ""
    return hosts._replace(facts=facts, problems=problems)


def plan_join(hosts: JoinHosts, request: JoinRequest, run: Run, questions: Questions) -> Plan:
    plan = Plan(run.holder["run"])
    revoked = revoked_among(hosts.facts)
    plan.refused_hosts = {host: _REVOKED for host in revoked if host in hosts.requests}
    hosts = _without(hosts, revoked)
    cluster = ExistingCluster.among({host: hosts.facts[host] for host in hosts.server_group if host in hosts.facts})
    servers = cluster.servers if cluster else servers_among(hosts.facts)
    joining_hosts = {host: JoiningHost(requested, hosts.facts[host]) for host, requested in hosts.requests.items()}
    unfinished = {host: joining_hosts.pop(host) for host in hosts.requests if hosts.facts[host]["unfinished"]}
    plan.refusals = list(map(str, lock_refusals({host: server["lock"] for host, server in servers.items()}, run)))
    # A restore may need a new server in place of a lost one.
    checkpoints = stored_checkpoints([server["checkpoints"] for server in servers.values()])
    plan.refusals += map(str, half_done_refusals(checkpoints, except_for=["restore"]))
    if not cluster and not unfinished:
        plan.refusals += map(str, list(_certificate_refusals(hosts)) or [_no_healthy_server(hosts)])
    if plan.refusals or questions.open:
        return plan
    for host, joining in unfinished.items():
        plan.lines.append(f"{host}: its join was cut short, and is finished or undone")
        plan.before_agents.append(
            Wave(
                f"Finish the join of {host}",
                [host],
                ResumeServerJoin(joining.requested["wait_ready"]),
                failure_scope=LATER_SERVERS,
            )
        )
    records: list[Wave] = []
    if cluster:
        joins = _plan_hosts(plan, _with_matches(joining_hosts, cluster, questions), cluster, request, questions)
        if not unfinished:  # Or its member would look unhealthy. Each server checks again before it starts.
            _drop_servers_if_unhealthy(plan, joins, cluster)
        add_joins(plan, joins, cluster, request, run)
        add_node_check(plan, joins, cluster)
        records = node_token_record(joins, cluster)
        add_token_deletion(plan, joins, cluster, [each.name for each in joining_hosts.values()])
        plan.lines += plan_text.describe(joins, hosts.facts, cluster)
        plan.summary = plan_text.summary(joins)
    else:
        waiting = (
            host for host, each in joining_hosts.items() if not each.facts["running"] and not each.facts["server_facts"]
        )
        plan.refused_hosts.update(dict.fromkeys(waiting, "Not tried, since the API was down. Run again."))
    if servers and (plan.waves or plan.cleanup or any(server["lock"] for server in servers.values())):
        members = cluster.server_facts["members"] if cluster and not unfinished else []
        add_lock(plan, list(servers), run, max(server["generation"] for server in servers.values()), members)
        plan.locking += records
    plan.lines += [f"{host}: refused" for host in plan.refused_hosts]
    starting = {host for wave in plan.agents for host in wave.hosts}
    staying = {
        host: own for host, facts in hosts.facts.items() if host not in starting and (own := facts["certificates"])
    }
    plan.lines += warning_lines(certificate_findings(staying))
    return plan


def _without(hosts: JoinHosts, revoked: list[str]) -> JoinHosts:
    return hosts._replace(
        requests={host: requested for host, requested in hosts.requests.items() if host not in revoked},
        facts={host: facts for host, facts in hosts.facts.items() if host not in revoked},
        problems={**hosts.problems, **dict.fromkeys(revoked, "it was revoked")},
    )


def _certificate_refusals(hosts: JoinHosts) -> t.Iterator[RefusedError]:
    for host in servers_among(hosts.facts):
        if (own := hosts.facts[host]["certificates"]) and (refusal := certificate_refusal(host, own)):
            yield refusal


def _no_healthy_server(hosts: JoinHosts) -> RefusedError:
    def reason(host: str) -> str:
        server = hosts.facts[host]["server_facts"] if host in hosts.facts else None
        return hosts.problems.get(host) or (server["trouble"] or "it has no API server" if server else "not running")

    return RefusedError(
        "No server can take in nodes, so the cluster is not healthy or not in the inventory:"
        + "".join(f"\n{host}: {reason(host)}" for host in hosts.server_group),
        "Put a running one in the server group. If etcd has lost its quorum, start the servers that are down.",
    )


def _with_matches(
    joining_hosts: t.Mapping[str, JoiningHost], cluster: ExistingCluster, questions: Questions
) -> dict[str, JoiningHost]:
    """Whether each host is the one that the cluster knows under its name. The password stays on the host."""

    def is_in_doubt(each: JoiningHost) -> bool:
        settled = (
            each.facts["running"]
            and each.name in cluster.nodes
            and not cluster.needs_reconnect(each.facts)
            and (each.facts["member"] or not cluster.member_named(each.name))
        )
        return each.facts["has_node_password"] and each.name in cluster.node_passwords and not settled

    doubted, known = {host: each for host, each in joining_hosts.items() if is_in_doubt(each)}, dict(joining_hosts)
    if doubted:
        reply = questions.ask(cluster.api_host, ReadNodePasswordHashes(sorted(each.name for each in doubted.values())))
        if reply.problem:
            raise RefusedError(f"{cluster.api_host} could not read the node passwords", reply.problem)
        hashes = parse(PasswordHashes, reply.answer)["by_node"] if reply.answer else {}
        for host, each in doubted.items():
            matches = each.name in hashes and questions.ask(host, CompareNodePassword(hashes[each.name])).answer is True
            known[host] = each._replace(password_matches=matches)
    return known


def _plan_hosts(
    plan: Plan,
    joining_hosts: t.Mapping[str, JoiningHost],
    cluster: ExistingCluster,
    request: JoinRequest,
    questions: Questions,
) -> dict[str, PlannedJoin]:
    hosts_by_name, joins = collections.defaultdict(list), {}
    for host, joining in joining_hosts.items():
        hosts_by_name[joining.name].append(host)
    for host, joining in joining_hosts.items():
        try:
            note = already_joined(joining, cluster)
            if note:
                plan.lines.append(f"{host}: {note}")
                continue
            if len(hosts_by_name[joining.name]) > 1:
                raise RefusedError(
                    f"{' and '.join(hosts_by_name[joining.name])} would have one node name, {joining.name}",
                    "Give each its own with k3stoken_node_name.",
                )
            joins[host] = plan_one_host(joining, cluster, request, questions)
        except K3sTokenError as error:
            plan.refused_hosts[host] = str(error)
    return joins


def _drop_servers_if_unhealthy(plan: Plan, joins: dict[str, PlannedJoin], cluster: ExistingCluster) -> None:
    servers = [host for host, each in joins.items() if each.step.role == "server"]
    try:
        cluster.check_health(servers, [each.replaces.member for each in joins.values() if each.replaces])
    except RefusedError as error:
        for host in servers:
            plan.refused_hosts[host] = str(error)
            del joins[host]
