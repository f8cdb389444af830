"""The waves of a revocation, in an order in which nothing that it ends can fetch what replaces it.

Tokens go first, since they fetch CAs and certificates. Agents' bootstrap tokens come last, since an old admin
certificate could read them.
"""

from __future__ import annotations

import typing as t

from ..._errors import RefusedError
from ..._facts.fleet import Fleet
from ..._facts.membership import nodes_in_run
from ..._facts.restore_state import data_replaced_at
from ..._facts.revocation_state import EVERYTHING
from ..._facts.survey import Facts, Member, Revocation, TrustedCAs
from ..._steps.revoke import (
    NEW_CA_FILES,
    DeleteTokensAndNodes,
    FetchKubeconfig,
    MarkRevocationDone,
    PrepareForNewCAs,
    RecordRevocation,
    ReplaceCAs,
    RestartWithNewCAs,
    VerifyOldCredentialsRefused,
    WaitForNewCAs,
)
from ..._steps.shared import (
    ListNodesAndMembers,
    ReconnectAgent,
    RecordTokensInKeyring,
    SaveSnapshot,
    VerifyServerToken,
    WaitForAgent,
)
from ..final_check import RunScope
from ..plan import Plan, Run, Wave
from ..shared import s3_upload
from ..shared.cluster_lock import lock_waves, unlock_wave
from ..shared.keyring_update import KeyringUpdate
from ..shared.old_pods import pods_wave
from ..shared.reconnect_agents import AgentsToReconnect, add_reconnects, api_server, join_url
from ..shared.rolling_restart import members_of, restart_order
from ..shared.server_token_waves import ServerTokenWaves
from ..shared.snapshots import SYNC_COMMAND, holders_of
from ..shared.target_tokens import TargetTokens
from .request import RevokeRequest


def snapshot_before(revocation: Revocation) -> str:
    return f"k3stoken-{revocation['id']}-before-revoke"


def plan_waves(
    fleet: Fleet, request: RevokeRequest, revocation: Revocation, target: TargetTokens, run: Run, members: list[Member]
) -> Plan:
    """`members` are etcd's, with those that are to go."""
    new, servers, api = t.cast("Trust", revocation["new"]), [s.host for s in fleet.servers], api_server(fleet)
    plan = Plan(run.holder["run"], token=target.token, ca_hash=new["ca_hash"])
    goal = "server" if target.agent_token == target.current_agent_token else "agent"
    tokens = ServerTokenWaves(fleet, request.fleet._replace(goal=goal, spare=target.token), target, run.now)
    keyring_update = KeyringUpdate(fleet, target, run.now)
    purge = Wave(
        "Delete the bootstrap tokens" + " and the Nodes" * bool(revocation["nodes"]), [api.host], DeleteTokensAndNodes()
    )
    if revocation["stage"] == "begun":
        plan.before_agents = [*_beginning(fleet, revocation), purge, *tokens.before_agents(snapshot=False)]
    plan.before_agents += [*_replacing(fleet, revocation), *_renewing(fleet, request, revocation)]
    # Until now, an old certificate could still create them.
    plan.before_agents.append(purge._replace(title=f"{purge.title} once more"))

    agents = {host: facts for host, facts in fleet.agents.items() if _is_due(facts, new, target)}
    back = ReconnectAgent(None, target.stale_on_agents(fleet.known), new["ca_hash"], join_url(api), wait=False)
    add_reconnects(plan, AgentsToReconnect(agents, back, target.node_token, api.host), run)
    if agents:  # Each is cut off until its restart, so no fork is spent on waiting until all have had theirs.
        plan.agent_checks = [
            Wave("Wait for the agents", list(agents), WaitForAgent(back.api_url), failure_scope=OWN_HOST)
        ]
    plan.unreachable_advice = f"This agent stopped answering, and is cut off. Once it is back, run: {SYNC_COMMAND}"

    recorded = keyring_update.recorded()
    held = [entry["fingerprint"] for entry in recorded["tokens"]]
    plan.locking = [
        *lock_waves(servers, run, plan.turns_with(len(agents)), fleet.keyring["generation"], members),
        Wave("Record the tokens in the keyring", servers, RecordTokensInKeyring(recorded), held),
    ]
    plan.after_agents = [Wave("Prove that the old credentials are refused", servers, VerifyOldCredentialsRefused())]
    plan.after_agents += tokens.closing_snapshot(recorded, always=True)
    taken = [(wave.step.token, wave.step.snapshot) for wave in plan.waves if isinstance(wave.step, SaveSnapshot)]
    finish = VerifyServerToken(target.token, target.node_token, keyring_update.final(recorded, taken))
    plan.after_agents += [
        Wave("Check the servers", servers, finish),
        Wave("Count the Nodes", [api.host], ListNodesAndMembers()),
    ]
    if request.kubeconfig:
        plan.after_agents.append(
            Wave("Fetch the new admin kubeconfig", [api.host], FetchKubeconfig(request.kubeconfig))
        )
    aftermath = s3_upload.confirmations(plan)
    if revocation["mode"] == EVERYTHING:
        pods = pods_wave(api.host, data_replaced_at(fleet), restart=request.fleet.restart_pods)
        if request.fleet.restart_pods:
            aftermath.insert(0, pods)
        else:
            plan.after_agents.append(pods)
    plan.after_agents += [Wave("End the run", servers, MarkRevocationDone()), *aftermath]
    plan.aftermath = [wave.title for wave in aftermath]
    plan.cleanup.append(unlock_wave(servers))

    plan.holders = holders_of(fleet, set(held))
    if request.fleet.export:
        plan.exported, plan.pending = (
            {"server": target.token, "agent": target.agent_token},
            dict(keyring_update.incoming),
        )
    plan.scope = _scope(fleet, request, revocation)
    return plan


def _beginning(fleet: Fleet, revocation: Revocation) -> t.Iterator[Wave]:
    """The snapshot comes first, so that a note vouches for it."""
    holder = next((s for s in fleet.servers if s.control["datastore"] in ("etcd", "sqlite")), None)
    if holder and not (fleet.revocation and fleet.revocation["id"] == revocation["id"]):
        save = SaveSnapshot(
            revocation["old_token"], {"node": holder.facts["node_name"], "name": snapshot_before(revocation)}
        )
        yield Wave("Snapshot the datastore before the change", [holder.host], save)
    begin = RecordRevocation({**revocation, "new": None, "digests": {}})
    yield Wave("Note the revocation, and keep one of each old credential", [s.host for s in fleet.servers], begin)


def _replacing(fleet: Fleet, revocation: Revocation) -> t.Iterator[Wave]:
    if revocation["stage"] != "replaced":
        able = [s for s in fleet.servers if s.holds_datastore]
        # At an earlier stage, the waves before this one see to it that all are healthy.
        able = [s for s in able if revocation["stage"] == "begun" or not s.control["unhealthy"]]
        if not able:
            raise RefusedError("No server is healthy, so none can save the new CAs", "Start them, then run again.")
        what = "all five CAs and the service-account key" if revocation["mode"] == EVERYTHING else "the client CA"
        yield Wave(f"Replace {what}", [able[0].host], ReplaceCAs(revocation), [NEW_CA_FILES])
    yield Wave("Ready the servers for that", [server.host for server in fleet.servers], PrepareForNewCAs(revocation))


def _renewing(fleet: Fleet, request: RevokeRequest, revocation: Revocation) -> t.Iterator[Wave]:
    """New etcd CAs part a member from its peers, so all then restart together. So do servers that are down."""
    holders = [server for server in fleet.servers if server.holds_datastore]
    is_resumed = revocation["stage"] != "begun"
    together = [s for s in holders if revocation["mode"] == EVERYTHING or (is_resumed and s.is_down)]
    rest = restart_order(server for server in fleet.servers if server not in together)
    if together:
        hosts = [server.host for server in together]
        # An etcd-only server is never ready without an API server, which may in turn be waiting for it.
        wait_ready = any(server.control["apiserver"] for server in holders)
        yield Wave("Restart the servers together", hosts, WaitForNewCAs(wait_ready))
        yield Wave("Wait until they serve with the new CAs", hosts, RestartWithNewCAs(True, wait_ready))
    for place, server in enumerate(rest):
        candidates = members_of(together + rest[:place]) if request.fleet.hand_over else None
        yield Wave(f"Restart {server.host} with the new CA", [server.host], RestartWithNewCAs(False, True, candidates))


def _is_due(facts: Facts, new: TrustedCAs, target: TargetTokens) -> bool:
    token = facts["token"]
    is_stale = token and token["kind"] == "password" and token["fingerprint"] != target.node_token
    return facts["client_ca"] != new["client_ca"] or facts["state"] != "active" or bool(is_stale)


def _scope(fleet: Fleet, request: RevokeRequest, revocation: Revocation) -> RunScope:
    left_out = (request.fleet.left_out or {}).items()
    return RunScope(
        membership=fleet.membership,
        nodes=nodes_in_run(fleet),
        left_out={host: names for host, names in left_out if not set(revocation["banned"]).intersection(names)},
        ignored=list(request.fleet.ignored_nodes),
        retires=True,
        restores=False,
        joining={host: facts["node_name"] for host, facts in fleet.agents.items()},
    )
