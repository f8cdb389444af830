"""A plan in words: what will be done, and afterwards what is left for the user."""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC
from ..._facts.fleet import Fleet
from ..._facts.installers import BY_VARIABLE, Installer
from ..._facts.keyring import keyring_path
from ..._facts.membership import missing_servers
from ..._printable_text import listing
from ..._steps.rotate_steps import RestartWithNewToken, RewriteServerToken, RotateDatastoreToken, UpdateAgentToken
from ..._steps.shared_steps import ReconnectAgent, RestartOldPods, SaveSnapshot
from ..plan import Plan
from ..shared import workload_effects
from ..shared.fleet_request import FleetRequest
from ..shared.old_pods import count_lines
from ..shared.plan_text import kubectl_warning
from ..shared.rolling_restart import api_outage
from ..shared.target_tokens import TargetTokens

_LOCKING = "Take the cluster lock, then record the tokens in the keyring"


def plan_lines(fleet: Fleet, request: FleetRequest, target: TargetTokens, plan: Plan) -> list[str]:
    waves = plan.waves
    lines = [f"{target.reason}." + ("" if waves else " There is nothing to do.")]
    nodes = fleet.nodes
    locking = [plan.locking[-1]._replace(title=_LOCKING)] if plan.locking else []
    for number, wave in enumerate(locking + waves[len(plan.locking) :], 1):
        hosts = wave.hosts
        if isinstance(wave.step, UpdateAgentToken) or (
            isinstance(wave.step, RewriteServerToken) and target.agent_token == target.current_agent_token
        ):
            hosts = [f"{host} ({token['source']})" if (token := nodes[host]["token"]) else host for host in hosts]
        lines.append(
            f"{number}. {wave.title}" + ("" if isinstance(wave.step, RestartWithNewToken) else f": {listing(hosts)}")
        )
    lines += [*_cautions(fleet, plan), *workload_effects.restart_lines(fleet, _restarted(plan))]
    lines += [*count_lines(request.old_pods), *([workload_effects.EVICTIONS] if plan.hosts_of(RestartOldPods) else [])]
    return lines + list(_left_alone(fleet, target, plan))


def _restarted(plan: Plan) -> list[str]:
    agents = (host for wave in plan.agents if getattr(wave.step, "restart", True) for host in wave.hosts)
    return [*plan.hosts_of(RestartWithNewToken), *agents]


def summary_lines(fleet: Fleet, request: FleetRequest, target: TargetTokens, plan: Plan) -> list[str]:
    steps = {type(wave.step) for wave in plan.waves}
    server_dir = f"{fleet.servers[0].facts['data_dir']}/server"
    pods_left = request.old_pods["left"] if request.old_pods and RestartOldPods not in steps else []
    if not steps:
        return [f"Nothing changed. The server token is {target.token}.", *pods_left, *_left_alone(fleet, target, plan)]
    was = f" (was {target.current})" if target.current != target.token else ""
    containers = workload_effects.container_lines(fleet, _restarted(plan), is_over=True)
    lines = [" ".join([f"The server token is {target.token}{was}. It is in {server_dir}/token.", *containers])]
    if not request.whole_fleet and missing_servers(fleet):
        lines.append(
            f"These servers must now get it too, or they fail at their next start: {listing(missing_servers(fleet))}."
        )
    if target.agent_token:
        lines.append(f"The agent token is {target.agent_token}. It is in {server_dir}/agent-token.")
    if target.agent_token and not target.current_agent_token:
        lines.append("Until now, workers joined with the server token. Rotate that next.")
    if target.current_agent_token and not target.agent_token:
        lines.append("There is no agent token any more. Workers that held it now hold the server token.")
    if target.agent_token == target.current != target.token:
        lines.append("The old server token is also the agent token, so it still joins agents. Change that one too.")
    senders = [wave.hosts[0] for wave in plan.after_agents if isinstance(wave.step, SaveSnapshot) and wave.step.upload]
    for host, __, control in fleet.servers:
        if host in senders and control["s3"]:
            lines.append(f"The snapshot that {target.token} opens is meant for {control['s3']['place']}.")
    if SaveSnapshot in steps:
        lines.append(f"Older snapshots need the token of their time: {keyring_path(server_dir)} keeps them all.")
    unrestarted = [
        host
        for wave in plan.agents
        if isinstance(wave.step, UpdateAgentToken) and not wave.step.restart
        for host in wave.hosts
    ]
    if unrestarted:
        lines.append(f"Agents were not restarted: {listing(unrestarted)}. They read the token at their next start.")
    nodes = fleet.nodes
    tightened = [
        f"{path} on {host}"
        for host in plan.hosts_of(RewriteServerToken, UpdateAgentToken)
        for path in nodes[host]["exposed"]
    ]
    if tightened:
        lines.append(f"Made private, since others could read the token: {listing(tightened)}.")
    lines += kubectl_warning(list(_newly_private_config(fleet, target, plan)))
    if steps & {
        RotateDatastoreToken,
        RewriteServerToken,
        SaveSnapshot,
    }:  # A run that finishes an earlier one may have only the snapshot left.
        copies = (
            "Still to update: every copy outside these hosts, such as installer variables, cloud-init, CI secrets "
            "and nodes that are not in this run. An installer that is run again with the old token stops a server."
        )
        lines.append(" ".join([copies, *_installers(fleet, request)]))
    return [*lines, *pods_left, *_left_alone(fleet, target, plan)]


def _newly_private_config(fleet: Fleet, target: TargetTokens, plan: Plan) -> t.Iterator[str]:
    rewritten = plan.hosts_of(RewriteServerToken)
    for host, facts, __ in fleet.servers:
        if host in rewritten and facts["shares_kubeconfig"]:
            paths = [path for path in facts["exposed"] if path.startswith(facts["config_file"])]
            paths += [f"{facts['config_file']}.d"] if target.agent_token and not facts["agent_token"] else []
            yield from (f"{path} on {host}" for path in paths)


def _installers(fleet: Fleet, request: FleetRequest) -> list[str]:
    named = [BY_VARIABLE[variable] for variable in request.inventory_variables]
    seen = (Installer(**facts["installer"]) for facts in fleet.nodes.values() if facts["installer"])
    return [
        f"If {installer.name} is run again, it takes the token from: {installer.variable}."
        for installer in dict.fromkeys(named or seen)
    ]


def _cautions(fleet: Fleet, plan: Plan) -> t.Iterator[str]:
    steps = {type(wave.step) for wave in plan.waves}
    if RestartWithNewToken in steps and (why := api_outage(fleet)):
        yield f"There will be an outage of the API{why}"
    if RotateDatastoreToken in steps and fleet.is_external:
        yield "The datastore is external, so no snapshot is taken: it is yours to back up."
    nodes = fleet.nodes
    renamed = [host for host in plan.hosts_of(RestartWithNewToken, UpdateAgentToken) if nodes[host]["renamed"]]
    if renamed:
        yield f"The host name of {listing(renamed)} has changed. A drop-in will keep the Node's name at the restart."


def _left_alone(fleet: Fleet, target: TargetTokens, plan: Plan) -> t.Iterator[str]:
    rewritten = set(plan.hosts_of(RewriteServerToken, UpdateAgentToken, ReconnectAgent))
    on_unknown_token = [
        host
        for host, facts in fleet.agents.items()
        if host not in rewritten
        and (token := facts["token"])
        and token["kind"] == "password"
        and token["fingerprint"] != target.node_token
    ]
    if on_unknown_token:
        yield f"Left alone, with a token that this cluster does not know: {listing(on_unknown_token)}. To fix: {SYNC}"
    if fleet.revoked:
        yield f"Left alone, since they were revoked: {listing(fleet.revoked)}. Take them out of the inventory."
    if fleet.bare:
        yield f"Left alone, with neither k3s nor RKE2: {listing(fleet.bare)}."
    if fleet.unreachable:
        yield f"Not reached: {', '.join(fleet.unreachable)}. Once they are back, run: {SYNC}"
