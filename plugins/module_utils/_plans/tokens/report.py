"""A plan in words: what will be done, and afterwards what is left for the user."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._node.installers import BY_VARIABLE, Installer
from ..._server.keyring import keyring_path
from ..plan import Plan, rewritten_by, work_of
from ..refusals import listing, missing_servers
from .request import Request
from .target import Target

SYNC_COMMAND = "ansible-playbook -i INVENTORY k3stoken.fleet.sync"
IF_LOST = f"This agent stopped answering before it had the token. Once it is back, run: {SYNC_COMMAND}"


def plan_lines(fleet: Fleet, target: Target, plan: Plan) -> list[str]:
    waves = work_of(plan)
    lines = [f"{target.reason}." + ("" if waves else " There is nothing to do.")]
    nodes = fleet.nodes
    for number, wave in enumerate(waves, 1):
        hosts = wave["hosts"]
        if wave["step"] == "agent" or (wave["step"] == "rewrite" and target.agent_token == target.current_agent_token):
            hosts = [f"{host} ({token['source']})" if (token := nodes[host]["token"]) else host for host in hosts]
        lines.append(f"{number}. {wave['title']}" + ("" if wave["step"] == "restart" else f": {listing(hosts)}"))
    return lines + list(_cautions(fleet, plan)) + list(_left_alone(fleet, target, plan))


def summary_lines(fleet: Fleet, request: Request, target: Target, plan: Plan) -> list[str]:
    steps = {wave["step"] for wave in work_of(plan)}
    server_dir = f"{fleet.servers[0].facts['data_dir']}/server"
    if not steps:
        return [f"Nothing changed. The server token is {target.token}.", *_left_alone(fleet, target, plan)]
    was = f" (was {target.current})" if target.current != target.token else ""
    lines = [f"The server token is {target.token}{was}. It is in {server_dir}/token."]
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
    if "snapshot" in steps:
        lines.append(f"Older snapshots need the token of their time: {keyring_path(server_dir)} keeps them all.")
    if "agent" in steps and not request.restart_agents:
        lines.append("Agents were not restarted. They run on, and read the token at their next start.")
    nodes = fleet.nodes
    tightened = [f"{path} on {host}" for host in rewritten_by(plan) for path in nodes[host]["exposed"]]
    if tightened:
        lines.append(f"Made private, since others could read the token: {listing(tightened)}.")
    if steps & {"put", "rewrite"}:
        lines.append(
            "Still to update: every copy outside these hosts, such as installer variables, cloud-init, CI secrets "
            "and nodes that are not in this run. An installer that is run again with the old token stops a server."
        )
        lines += _installers(fleet, request)
    return lines + list(_left_alone(fleet, target, plan))


def _installers(fleet: Fleet, request: Request) -> list[str]:
    named = [BY_VARIABLE[variable] for variable in request.inventory_variables]
    seen = (Installer(**facts["installer"]) for facts in fleet.nodes.values() if facts["installer"])
    return [
        f"If {installer.name} is run again, it takes the token from: {installer.variable}."
        for installer in dict.fromkeys(named or seen)
    ]


def _cautions(fleet: Fleet, plan: Plan) -> t.Iterator[str]:
    steps = {wave["step"] for wave in work_of(plan)}
    controls = [server.control for server in fleet.servers]
    members = sum(control["datastore"] == "etcd" for control in controls)
    if "restart" in steps and members in (1, 2):
        yield f"There will be an outage of the API: with {members} member(s), etcd has no quorum while one restarts."
    elif "restart" in steps and sum(control["apiserver"] for control in controls) == 1:
        yield "There will be an outage of the API while its only server restarts."
    if "put" in steps and any(control["datastore"] == "external" for control in controls):
        yield "The datastore is external, so no snapshot is taken: it is yours to back up."


def _left_alone(fleet: Fleet, target: Target, plan: Plan) -> t.Iterator[str]:
    rewritten = set(rewritten_by(plan))
    strangers = [
        host
        for host, facts in fleet.agents.items()
        if host not in rewritten
        and (token := facts["token"])
        and token["kind"] == "password"
        and token["fingerprint"] != target.node_token
    ]
    if strangers:
        yield f"Left alone, with a token that this cluster does not know: {listing(strangers)}. To mend: {SYNC_COMMAND}"
    if fleet.bare:
        yield f"Left alone, with neither k3s nor RKE2: {listing(fleet.bare)}."
    if fleet.unreachable:
        yield f"Not reached: {', '.join(fleet.unreachable)}. Once they are back, run: {SYNC_COMMAND}"
