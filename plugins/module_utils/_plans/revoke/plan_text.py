"""A revocation in words: what becomes invalid and how to go back, and afterwards what is left for the user."""

from __future__ import annotations

import typing as t

from ..._advised_commands import SYNC, option
from ..._facts.encryption import ROTATE_KEY
from ..._facts.fleet import Fleet
from ..._facts.leakable_secrets import (
    AGENT_TOKEN,
    ENCRYPTION,
    IPSEC,
    LEAKABLE_SECRETS,
    SERVER_TOKEN,
    Reader,
    ended_in,
    unknown_files,
)
from ..._facts.membership import nodes_outside
from ..._facts.restore_state import restore_command
from ..._facts.revocation_state import EVERYTHING, Revocation
from ..._printable_text import listing
from ..._steps.revoke_steps import RestartWithNewCAs
from ..._steps.rotate_steps import RestartWithNewToken
from ..._steps.shared_steps import ReconnectAgent
from ..final_check import check_membership
from ..plan import Plan
from ..shared import workload_effects
from ..shared.encryption_key_waves import encryption_of, foreign_reason, has_managed_key, outage_line
from ..shared.plan_text import numbered_waves
from ..shared.rolling_restart import api_outage
from .request import RevokeRequest
from .waves import snapshot_before


def plan_lines(fleet: Fleet, request: RevokeRequest, revocation: Revocation, plan: Plan, forks: int) -> list[str]:
    is_resumed = fleet.revocation is not None and fleet.revocation["id"] == revocation["id"]
    lines = [f"{'Finish the revocation of' if is_resumed else 'Revoke'} {_what(revocation)}."]
    lines += [*(f"DIES: {name}." for name in _ended_secrets(fleet, revocation)), _outage(fleet, revocation, plan)]
    lines += [*_key_lines(fleet, revocation, plan), *_staying_valid(fleet, revocation)]
    lines += _effects(fleet, request, revocation, plan, forks)
    lines += numbered_waves(plan.waves[len(plan.locking) :])
    return [*lines, *_cut_off(fleet, request, plan), *_ways_back(fleet, revocation)]


def _what(revocation: Revocation) -> str:
    what = "everything" if revocation["mode"] == EVERYTHING else "the clients"
    return what + (f", and lock {', '.join(revocation['nodes'])} out for good" if revocation["nodes"] else "")


def _ended_secrets(fleet: Fleet, revocation: Revocation) -> t.Iterator[str]:
    fingerprints = {SERVER_TOKEN: revocation["old_token"], AGENT_TOKEN: revocation["old_agent_token"]}
    for secret in ended_in(revocation["mode"]):
        keeps_agent_token = secret is AGENT_TOKEN and revocation["agent_token"] == revocation["old_agent_token"]
        if not keeps_agent_token and (secret is not ENCRYPTION or has_managed_key(fleet)):
            yield f"{secret.name} {fingerprints[secret]}" if secret in fingerprints else secret.name


def _key_lines(fleet: Fleet, revocation: Revocation, plan: Plan) -> t.Iterator[str]:
    if ENCRYPTION.is_ended_in(revocation["mode"]) and has_managed_key(fleet):
        yield outage_line(fleet, plan)
    if IPSEC.is_ended_in(revocation["mode"]):
        users = dict.fromkeys(user for server in fleet.servers for user in server.control["ipsec_users"])
        yield (
            f"The IPsec key is used by {' and '.join(users)}. There, an agent cannot exchange traffic or images "
            "with the nodes that have restarted, until it has restarted too."
            if users
            else "Only flannel's IPsec backend and the embedded registry use the IPsec key, and both are off here."
        )


def _staying_valid(fleet: Fleet, revocation: Revocation) -> t.Iterator[str]:
    """What the thief can have read and this mode does not end, with what would end it."""
    mode, everything = revocation["mode"], f"To end that too, add {option('revoke', EVERYTHING)}."
    thief = Reader.WORKER if revocation["nodes"] else Reader.ADMIN
    exposed = [secret for secret in LEAKABLE_SECRETS if mode == EVERYTHING or thief in secret.readers]
    for secret in exposed:
        if not secret.is_ended_in(mode):
            advice = everything if secret.ended_by else f"No mode ends that. {secret.advice}"
            yield f"STAYS VALID: {secret.name}. {advice}"
    if mode == EVERYTHING and (reason := foreign_reason(fleet)):
        yield f"STAYS VALID: {ENCRYPTION.name}, since {reason}. Rotate that key yourself."
    if mode == EVERYTHING and any(encryption_of(server)["has_unused_key"] for server in fleet.servers):
        yield (
            "Secrets encryption is turned off, and its old key is not replaced. "
            f"If you turn encryption on again, then run: {ROTATE_KEY}"
        )
    if unknown := unknown_files(fleet.stored["files"] if fleet.stored else ()):
        yield (
            f"The bootstrap data also has {listing(unknown)}, which this k3stoken does not know and does not replace. "
            "Look in k3s's release notes for whether that is a secret, or upgrade k3stoken."
        )


def _outage(fleet: Fleet, revocation: Revocation, plan: Plan) -> str:
    restarts = (
        f"Every server restarts {'twice' if plan.hosts_of(RestartWithNewToken) else 'once'}, and every agent once."
    )
    if revocation["mode"] == EVERYTHING:
        return f"{restarts} The API WILL BE DOWN while the servers restart together."
    if why := api_outage(fleet, new_client_ca=True):
        return f"{restarts} The API WILL BE DOWN{why}"
    return f"{restarts} The API stays up."


def _effects(fleet: Fleet, request: RevokeRequest, revocation: Revocation, plan: Plan, forks: int) -> t.Iterator[str]:
    is_all, restart = revocation["mode"] == EVERYTHING, request.fleet.restart_pods
    if workload_effects.is_rke2(fleet):
        etcd = "and etcd too" if is_all else "and leaves etcd running"
        yield f"With the new CA, RKE2 replaces each API server, scheduler and controller manager, {etcd}."
    yield from workload_effects.container_lines(fleet, plan.hosts_of(RestartWithNewCAs, ReconnectAgent))
    in_turn = sum(isinstance(wave.step, RestartWithNewCAs) for wave in plan.waves)
    yield from workload_effects.lease_lines(fleet, len(plan.hosts_of(ReconnectAgent)), forks, in_turn)
    if is_all:
        trouble = (
            "a pod that has read its service-account token or the CA only once cannot reach the API until it restarts."
        )
        yield from workload_effects.old_pod_lines(trouble, restart=restart)
    elif restart:
        yield "Workloads: no pod is evicted, since this mode leaves the pods' tokens and their CA as they are."


def _cut_off(fleet: Fleet, request: RevokeRequest, plan: Plan) -> t.Iterator[str]:
    if not plan.scope:
        return
    if offline := [node["name"] for node in nodes_outside(fleet.membership["nodes"], plan.scope["nodes"], [])]:
        yield f"CUT OFF, since they are not in this run: {', '.join(offline)}. To bring one back: {SYNC}"
    failures = check_membership({**plan.scope, "joining": {}}, fleet.membership).failures
    yield from (f"The run will end in an error. {line}" for line in failures)
    if fleet.unreachable:
        yield f"Not reached: {listing(fleet.unreachable)}."
    if request.mode != EVERYTHING and request.nodes and not fleet.servers[0].agent_token:
        yield (
            "By the servers' record, those Nodes were given only bootstrap tokens. "
            "If someone has put the server token on one of them since, use `everything`."
        )


def _ways_back(fleet: Fleet, revocation: Revocation) -> t.Iterator[str]:
    if revocation["agent_token"] != revocation["old_agent_token"] or revocation["token"] != revocation["old_token"]:
        yield "To go back from the new tokens: the keyring keeps the old ones, and rotate takes their fingerprints."
    yield f"To go back from the deletions and from the new CAs, at any time: {_way_back(fleet, revocation)}"


def _way_back(fleet: Fleet, revocation: Revocation) -> str:
    if fleet.is_external:
        return "restore your own backup of the external datastore. No snapshot is taken of that."
    return str(restore_command(snapshot_before(revocation)))


def summary(fleet: Fleet, request: RevokeRequest, revocation: Revocation) -> list[str]:
    facts, is_all = fleet.servers[0].facts, revocation["mode"] == EVERYTHING
    name = facts["distribution"]
    lines = [f"Revoked {_what(revocation)}. Every server refuses the old credentials."]
    tokens = [f"the server token is {revocation['token']}"] if is_all else []
    if revocation["agent_token"] != revocation["old_agent_token"]:
        tokens.append(f"the agent token is {revocation['agent_token']}")
    if is_all and revocation["new"]:
        tokens.append(f"the CA hash is {revocation['new']['ca_hash']}")
    if tokens:
        lines.append(
            f"Now {', '.join(tokens)}. See {facts['data_dir']}/server, and update every copy outside these hosts."
        )
    where = request.kubeconfig or f"/etc/rancher/{name}/{name}.yaml on any server"
    lines.append(f"The new admin kubeconfig is {where}. Every other user with a certificate needs a new one.")
    if revocation["nodes"]:
        lines.append(
            f"Take {listing(revocation['nodes'])} out of the inventory. Only a reinstalled host may join again."
        )
    if not is_all:
        lines.append("Workloads: pods keep their service-account tokens and their CA, so they need no restart.")
    else:
        lines.append("Secrets that hold a service-account token must be made anew.")
    return [
        *lines,
        *_staying_valid(fleet, revocation),
        "This does NOT undo what an intruder did, such as the roles and pods that they made. "
        "Only a reinstall makes sure.",
        f"To go back, which undoes the revocation: {_way_back(fleet, revocation)}",
    ]
