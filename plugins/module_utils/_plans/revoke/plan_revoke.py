"""The plan of `revoke`: whether it may begin, and the checkpoint from which any controller goes on with it."""

from __future__ import annotations

import typing as t

from ..._advised_commands import option
from ..._audit.certificate_checks import expiry_and_clock_findings, warning_lines
from ..._errors import RefusedError
from ..._facts.checkpoint import half_done_refusals
from ..._facts.datastore_token import datastore_token
from ..._facts.fleet import Fleet
from ..._facts.revocation_state import (
    CLIENTS,
    EVERYTHING,
    Revocation,
    TrustedCAs,
    ca_history,
    is_unfinished,
    revoke_command,
)
from ..._facts.unfinished_jobs import unfinished_jobs
from ..._printable_text import listing
from ..._tokens.token_formats import fingerprint
from ..plan import Plan, Run
from ..shared import refusals, token_copies, token_records
from ..shared.cluster_lock import lock_refusals
from ..shared.fleet_request import FleetRequest
from ..shared.snapshots import compact_date
from ..shared.target_tokens import SYNC_FIRST, TargetTokens, choose_target
from . import plan_text, revoked_nodes
from .request import NewCredentials, RevokeRequest
from .waves import plan_waves


def plan_revoke(fleet: Fleet, request: RevokeRequest, new_credentials: NewCredentials, run: Run) -> Plan:
    try:
        return _plan(fleet, request, new_credentials, run)
    except _RefusalsError as refused:
        return Plan(run.holder["run"], refusals=list(refused.args))
    except RefusedError as error:
        return Plan(run.holder["run"], refusals=[str(error)])


class _RefusalsError(Exception):
    """Its arguments are the refusals' texts."""


def _check(*found: t.Iterable[RefusedError]) -> None:
    if texts := [str(refusal) for refusals_found in found for refusal in refusals_found]:
        raise _RefusalsError(*texts)


def _plan(whole: Fleet, request: RevokeRequest, new_credentials: NewCredentials, run: Run) -> Plan:
    earlier = _resumed(whole, request)
    _check(_rerun_refusals(earlier, request) if earlier else revoked_nodes.name_refusals(whole, request))
    fleet = revoked_nodes.without(whole, earlier["nodes"] if earlier else request.nodes)
    _check(lock_refusals(fleet.locks, run))
    # While the CAs change, healthy servers can look as if one of them had been reset by hand.
    _check(half_done_refusals(unfinished_jobs(fleet), except_for=["revoke", "rotate", *(["reset"] if earlier else [])]))
    _check(refusals.fleet_refusals(fleet, request.fleet), refusals.version_refusals(fleet))
    if earlier:
        _check(_absence_refusals(fleet, earlier, request))
        revocation: Revocation = {**_as_far_as_it_came(fleet, earlier), "run": run.holder["run"]}
    else:
        present = _present_tokens(fleet, run)
        if request.mode == CLIENTS:
            _check(revoked_nodes.server_token_refusals(whole, request, present))
        _check(revoked_nodes.server_refusals(whole, request))
        revocation = _begin(fleet, request, present, new_credentials, run)
    if revocation["stage"] != "replaced":
        _check(_ca_refusals(fleet, request, new_credentials))
        revocation = {**revocation, "new": new_credentials.trust, "digests": new_credentials.digests, "since": run.now}
    target = _target(fleet, revocation)
    plan = plan_waves(fleet, request, revocation, target, run, whole.membership["members"])
    if revocation["stage"] == "begun":
        _check(refusals.state_refusals(fleet, target), token_copies.copy_refusals(fleet, request.fleet, target, plan))
    _check(refusals.rewrite_refusals(fleet, target, plan))
    unbacked = token_records.backup_lines(fleet, request.fleet, target.token)
    plan.lines = [
        *plan_text.plan_lines(fleet, request, revocation, plan, run.forks),
        *revoked_nodes.cautions(whole, request),
        *warning_lines(expiry_and_clock_findings(fleet)),
        *unbacked,
    ]
    plan.summary = plan_text.summary(fleet, request, revocation) + token_copies.copy_lines(fleet, target) + unbacked
    plan.confirmation = fingerprint(f"{revocation['mode']} {revocation['nodes']} {revocation['retired']}")
    return plan


def _resumed(fleet: Fleet, request: RevokeRequest) -> Revocation | None:
    """Also a revocation that was killed between its end and its unlocking: the same command must not begin another."""
    recorded = fleet.revocation
    if not recorded or is_unfinished(recorded):
        return recorded
    holders = [lock["holder"]["run"] for server in fleet.servers if (lock := server.control["lock"])]
    is_same = recorded["run"] in holders and not any(_rerun_refusals(recorded, request))
    return {**recorded, "stage": "replaced"} if is_same else None


def _absence_refusals(fleet: Fleet, earlier: Revocation, request: RevokeRequest) -> refusals.Refusals:
    """With the API down, only the checkpoint shows that a server is missing."""
    present = {*(server.facts["node_name"] for server in fleet.servers), *request.fleet.ignored_nodes}
    missing = [name for name in earlier["servers"] if name not in present]
    if missing and not fleet.membership["nodes"]:
        yield RefusedError(
            f"The revocation began with servers that are missing from this run: {listing(missing)}",
            "Include them. If one is gone for good, list it in k3stoken_ignore_nodes, and delete its Node afterwards.",
        )


def _rerun_refusals(earlier: Revocation, request: RevokeRequest) -> refusals.Refusals:
    if earlier["mode"] != request.mode or not set(earlier["nodes"]).issuperset(request.nodes):
        finish = revoke_command(earlier["mode"], earlier["nodes"])
        yield RefusedError(
            "Another revocation is half done",
            f"If a server was lost meanwhile, delete its Node. Finish it first: {finish}",
        )


def _ca_refusals(fleet: Fleet, request: RevokeRequest, new_credentials: NewCredentials) -> refusals.Refusals:
    old = [(stem, each) for s in fleet.servers for stem, each in s.control["cas"].items()]
    old = [(stem, each) for stem, each in old if stem in request.replaced]
    if not request.ca_folder and (custom := sorted({f"{stem}.crt" for stem, each in old if each["custom"]})):
        yield RefusedError(
            f"The cluster is on CAs of its owner's own ({listing(custom)}), which k3stoken does not replace unasked",
            f"Make new CAs under a new root, and add {option('ca_dir', 'FOLDER')}.",
        )
    if shared := sorted(
        {f"{stem}.crt" for stem, each in old if set(each["key_ids"]).intersection(new_credentials.key_ids)}
    ):
        yield RefusedError(
            f"The new CAs share a certificate with the old {listing(shared)}, so what those signed would stay valid",
            "Make them under a new root.",
        )


def _present_tokens(fleet: Fleet, run: Run) -> TargetTokens:
    present = choose_target(fleet, FleetRequest(goal="sync"), run.now)._replace(resumes=False)
    if present.agent_token != present.current_agent_token:
        raise RefusedError("A change of the agent token is half done", SYNC_FIRST)
    _check(refusals.state_refusals(fleet, present))
    return present


def _begin(
    fleet: Fleet, request: RevokeRequest, present: TargetTokens, new_credentials: NewCredentials, run: Run
) -> Revocation:
    facts, earlier, is_all = fleet.servers[0].facts, fleet.revocation, request.mode == EVERYTHING
    trust = TrustedCAs(
        ca_hash=str(facts["ca_hash"]), ca_digest=str(facts["ca_digest"]), client_ca=str(facts["client_ca"])
    )
    joined_again = {node["name"] for node in fleet.membership["nodes"]} - {
        f["node_name"] for f in fleet.revoked.values()
    }
    moves_agent_token = present.agent_token and (is_all or request.nodes)
    return {
        "id": f"{compact_date(run.now)}-{run.holder['run'][:6]}",
        "mode": request.mode,
        "stage": "begun",
        "since": run.now,
        "run": run.holder["run"],
        "servers": [server.facts["node_name"] for server in fleet.servers],
        "nodes": list(request.nodes),
        "banned": sorted({*request.nodes, *(set(earlier["banned"] if earlier else ()) - joined_again)}),
        "old_token": present.current,
        "old_agent_token": present.agent_token,
        "token": new_credentials.token if is_all else present.current,
        "agent_token": new_credentials.agent_token if moves_agent_token else present.agent_token,
        "retired": [*ca_history(earlier), *([] if earlier and earlier["new"] == trust else [trust])],
        "new": None,
        "digests": {},
    }


def _as_far_as_it_came(fleet: Fleet, recorded: Revocation) -> Revocation:
    """A PUT whose answer was lost is made again, with other CAs, unless a server has since started with its own."""
    on_disk = {server.facts["client_ca"] for server in fleet.servers}
    taken = recorded["new"] and recorded["new"]["client_ca"] in on_disk
    return {**recorded, "stage": "replaced"} if recorded["stage"] == "replacing" and taken else recorded


def _target(fleet: Fleet, revocation: Revocation) -> TargetTokens:
    token, agent_token = revocation["token"], revocation["agent_token"]
    if revocation["stage"] != "begun":
        return TargetTokens(token, token, agent_token, agent_token, fleet.known, resumes=True)
    current, other_candidate = datastore_token(fleet, None)
    other_candidate = other_candidate if current == token else current
    return TargetTokens(
        current,
        token,
        revocation["old_agent_token"],
        agent_token,
        fleet.known,
        resumes=True,
        other_candidate=other_candidate,
    )
