"""The waves of a revocation, in an order in which nothing that it ends can fetch what replaces it.

Tokens go first, since they fetch CAs and certificates. Agents' bootstrap tokens come last, since an old admin
certificate could read them.
"""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC
from ..._facts.encryption import START
from ..._facts.fleet import Fleet
from ..._facts.leakable_secrets import ENCRYPTION, KUBELET_KEY
from ..._facts.membership import nodes_in_run
from ..._facts.restore_state import data_replaced_at
from ..._facts.revocation_state import EVERYTHING, Revocation, TrustedCAs
from ..._facts.survey import Facts, Member
from ..._steps.revoke_steps import (
    DeleteTokensAndNodes,
    MarkRevocationDone,
    RecordRevocation,
    RecordRevokedKeys,
    UnpublishRetiredCAs,
    VerifyOldCredentialsRefused,
)
from ..._steps.shared_steps import (
    FetchKubeconfig,
    ListNodesAndMembers,
    ReconnectAgent,
    SaveSnapshot,
    VerifyServerToken,
    WaitForAgent,
)
from ..final_check import RunScope
from ..plan import OWN_HOST, Plan, Run, Wave
from ..shared import s3_upload, token_records
from ..shared.cluster_lock import add_lock_and_keyring
from ..shared.encryption_key_waves import EncryptionKeyWaves, encryption_of, has_managed_key, keys_of
from ..shared.fleet_request import Goal
from ..shared.keyring_update import KeyringUpdate, holders_of
from ..shared.old_pods import pods_wave
from ..shared.reconnect_agents import AgentsToReconnect, add_reconnects, api_server, join_url
from ..shared.server_token_waves import ServerTokenWaves
from ..shared.snapshots import snapshot_server, snapshots_taken
from ..shared.target_tokens import TargetTokens
from .ca_waves import ca_waves, node_password_deletion, with_old_node_password
from .request import RevokeRequest
from .revoked_keys import recorded_keys, revoked_keys


def snapshot_before(revocation: Revocation) -> str:
    return f"k3stoken-{revocation['id']}-before-revoke"


def plan_waves(
    fleet: Fleet, request: RevokeRequest, revocation: Revocation, target: TargetTokens, run: Run, members: list[Member]
) -> Plan:
    """`members` includes the etcd members of the revoked servers."""
    new, servers, api = t.cast("TrustedCAs", revocation["new"]), [s.host for s in fleet.servers], api_server(fleet)
    plan = Plan(run.holder["run"], token=target.token, ca_hash=new["ca_hash"])
    goal: Goal = "server" if target.agent_token == target.current_agent_token else "agent"
    tokens = ServerTokenWaves(fleet, request.fleet._replace(goal=goal, spare=target.token), target, run.now)
    keyring_update = KeyringUpdate(fleet, target, run.now)
    title = "Delete the bootstrap tokens" + " and the Nodes" * bool(revocation["nodes"])
    delete = Wave(title, [api.host], DeleteTokensAndNodes())
    keys, with_record = revoked_keys(fleet, revocation), recorded_keys(fleet, revocation)
    old_ids = set(keys["key_ids"])
    encryption = _encryption_waves(fleet, request, revocation, old_ids)
    plan.before_agents = list(_beginning(fleet, revocation)) if revocation["stage"] == "begun" else []
    if lacking := [host for host in servers if host not in with_record]:
        plan.before_agents.append(Wave("Record the keys to replace", lacking, RecordRevokedKeys(keys)))
    if revocation["stage"] == "begun":
        plan.before_agents += [delete, *tokens.waves(snapshot=False)]
    # Saving one server's files could undo a stage of the encryption key, and by then this has been done.
    may_save = not encryption or encryption.stage == START
    plan.before_agents += ca_waves(fleet, request, revocation, old_ids, restore_files=may_save)
    # Until now, an old certificate could still create them.
    plan.before_agents.append(delete._replace(title=f"{title} once more"))
    plan.before_agents.append(Wave("Stop publishing the old CAs", [api.host], UnpublishRetiredCAs()))
    agents = {host: facts for host, facts in fleet.agents.items() if _is_due(facts, new, target, old_ids)}
    reconnect = ReconnectAgent(None, target.stale_on_agents, new["ca_hash"], join_url(api), wait=False, new_keys=True)
    if agents:  # Each is cut off until its restart, so no fork is spent on waiting until all have restarted.
        wait = WaitForAgent(reconnect.api_url)
        plan.agent_checks = [Wave("Wait for the agents", list(agents), wait, failure_scope=OWN_HOST)]
    with_old_password = with_old_node_password(agents, old_ids)
    plan.before_agents += node_password_deletion("agents", with_old_password.values(), api.host)
    reconnects = AgentsToReconnect(agents, reconnect, target.node_token, api.host, new_node_passwords=with_old_password)
    add_reconnects(plan, reconnects, run)
    plan.unreachable_advice = f"This agent stopped answering, and is cut off. Once it is back, run: {SYNC}"
    recorded = keyring_update.recorded()
    held = [entry["fingerprint"] for entry in recorded["tokens"]]
    add_lock_and_keyring(plan, fleet, run, recorded, held, members)
    plan.locking += token_records.node_token_waves(fleet, target)
    if encryption:  # The agents come first, since they are cut off until they restart.
        resumes = not may_save or any(not encryption_of(server)["stage"] for server in fleet.servers)
        plan.after_agents += [*(encryption.repairs() if resumes else []), *encryption.stages(resumes=resumes)]
    plan.after_agents.append(Wave("Prove that the old credentials are refused", servers, VerifyOldCredentialsRefused()))
    plan.after_agents += tokens.closing_snapshot(recorded, always=True)
    verify = VerifyServerToken(target.token, target.node_token, keyring_update.final(recorded, snapshots_taken(plan)))
    plan.after_agents.append(Wave("Check the servers", servers, verify))
    plan.after_agents += token_records.backup_waves(fleet, request.fleet, target.token)
    plan.after_agents.append(Wave("Count the Nodes", [api.host], ListNodesAndMembers()))
    if request.kubeconfig:
        fetch = FetchKubeconfig(request.kubeconfig)
        plan.after_agents.append(Wave("Fetch the new admin kubeconfig", [api.host], fetch))
    after_done = s3_upload.confirmations(plan)
    if revocation["mode"] == EVERYTHING:
        pods = pods_wave(api.host, data_replaced_at(fleet), restart=request.fleet.restart_pods)
        if request.fleet.restart_pods:
            after_done.insert(0, pods)
        else:
            plan.after_agents.append(pods)
    plan.after_agents += [Wave("End the run", servers, MarkRevocationDone()), *after_done]
    plan.titles_after_done = [wave.title for wave in after_done]
    plan.holders = holders_of(fleet, set(held))
    if encryption:
        encryption.add_holders(plan)
    if request.fleet.export:
        keyring_update.export_to_stores(plan)
    plan.scope = _scope(fleet, request, revocation)
    return plan


def _beginning(fleet: Fleet, revocation: Revocation) -> t.Iterator[Wave]:
    """The snapshot comes first, so that a checkpoint proves that the snapshot exists."""
    holder = snapshot_server(fleet)
    if holder and not (fleet.revocation and fleet.revocation["id"] == revocation["id"]):
        save = SaveSnapshot(
            revocation["old_token"], {"node": holder.facts["node_name"], "name": snapshot_before(revocation)}
        )
        yield Wave("Snapshot the datastore before the change", [holder.host], save)
    begin = RecordRevocation({**revocation, "new": None, "digests": {}})
    yield Wave("Record the revocation, and keep one of each old credential", [s.host for s in fleet.servers], begin)


def _encryption_waves(
    fleet: Fleet, request: RevokeRequest, revocation: Revocation, old_ids: set[str]
) -> EncryptionKeyWaves | None:
    old = [key["id"] for key in keys_of(fleet) if key["id"] in old_ids]
    if not ENCRYPTION.is_ended_in(revocation["mode"]) or not has_managed_key(fleet):
        return None
    # The waves before these bring every server back, whatever its state is now.
    return EncryptionKeyWaves(fleet, old, hand_over=request.fleet.hand_over, are_healthy=True)


def _is_due(facts: Facts, new: TrustedCAs, target: TargetTokens, old_ids: set[str]) -> bool:
    """A killed run may have removed its keys, and not restarted it."""
    has_new_keys = KUBELET_KEY in facts["key_ids"] and old_ids.isdisjoint(facts["key_ids"].values())
    token = facts["token"]
    is_stale = token and token["kind"] == "password" and token["fingerprint"] != target.node_token
    return facts["client_ca"] != new["client_ca"] or facts["state"] != "active" or bool(is_stale) or not has_new_keys


def _scope(fleet: Fleet, request: RevokeRequest, revocation: Revocation) -> RunScope:
    left_out = (request.fleet.left_out or {}).items()
    return RunScope(
        membership=fleet.membership,
        nodes=nodes_in_run(fleet),
        left_out={host: names for host, names in left_out if not set(revocation["banned"]).intersection(names)},
        ignored=list(request.fleet.ignored_nodes),
        retires=True,
        restores=False,
        renews=False,
        joining={host: facts["node_name"] for host, facts in fleet.agents.items()},
    )
