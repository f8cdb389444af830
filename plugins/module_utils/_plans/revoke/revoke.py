"""The plan of `revoke`: whether it may begin, and the note by which any controller goes on with it."""

from __future__ import annotations

import typing as t

from ..._errors import RefusedError
from ..._facts.evidence import datastore_token
from ..._facts.fleet import Fleet
from ..._facts.resets import hand_reset, unfinished_restore
from ..._facts.revocations import CLIENTS, EVERYTHING, is_unfinished, lineage
from ..._facts.survey import Revocation, Trust
from ..._tokens.formats import fingerprint
from ..._words import listing
from ..inquiry import Inquiry
from ..locking import lock_refusals
from ..notes import SYNC_COMMAND, compact_date
from ..plan import Plan, Run
from ..tokens import copies, refusals
from ..tokens.request import Request as FleetRequest
from ..tokens.target import SYNC, Target, choose_target
from . import outcasts, report
from .request import Fresh, Request
from .waves import plan_waves


def plan_revoke(fleet: Fleet, request: Request, fresh: Fresh, run: Run, inquiry: Inquiry) -> Plan:
    try:
        return _plan(fleet, request, fresh, run, inquiry)
    except _RefusalsError as refused:
        return Plan(run.holder["run"], refusals=[] if inquiry.open else list(refused.args))
    except RefusedError as error:
        return Plan(run.holder["run"], refusals=[str(error)])


class _RefusalsError(Exception):
    """Its arguments are the refusals' texts."""


def _check(*found: t.Iterable[RefusedError]) -> None:
    if texts := [str(refusal) for refusals_found in found for refusal in refusals_found]:
        raise _RefusalsError(*texts)


def _plan(whole: Fleet, request: Request, fresh: Fresh, run: Run, inquiry: Inquiry) -> Plan:
    earlier = _resumed(whole, request)
    _check(_rerun_refusals(earlier, request) if earlier else outcasts.name_refusals(whole, request))
    fleet = outcasts.without(whole, earlier["nodes"] if earlier else request.nodes)
    _check(lock_refusals({server.host: server.control["lock"] for server in fleet.servers}, run))
    if unfinished_restore(fleet) or (not earlier and hand_reset(fleet)):
        raise RefusedError("A restore or a reset is half done", f"Finish it first: {SYNC_COMMAND}")
    _check(refusals.fleet_refusals(fleet, request.fleet), refusals.version_refusals(fleet))
    if earlier:
        _check(_absence_refusals(fleet, earlier, request))
        revocation: Revocation = {**_as_far_as_it_came(fleet, earlier), "run": run.holder["run"]}
    else:
        present = _present_tokens(fleet, run)
        if request.mode == CLIENTS:
            _check(outcasts.server_token_refusals(whole, request, present, inquiry))
        _check(outcasts.server_refusals(whole, request))
        revocation = _begin(fleet, request, present, fresh, run)
    if revocation["stage"] != "replaced":
        _check(_authority_refusals(fleet, request, fresh))
        revocation = {**revocation, "new": fresh.trust, "digests": fresh.digests, "since": run.now}
    target = _target(fleet, revocation)
    plan = plan_waves(fleet, request, revocation, target, run, whole.roll["members"])
    if revocation["stage"] == "begun":
        _check(refusals.state_refusals(fleet, target), copies.copy_refusals(fleet, request.fleet, target, plan))
    _check(refusals.rewrite_refusals(fleet, target, plan))
    plan.lines = [*report.plan_lines(fleet, request, revocation, plan), *outcasts.cautions(whole, request)]
    plan.summary = report.summary(fleet, request, revocation) + copies.copy_lines(fleet, target)
    plan.consent = fingerprint(f"{revocation['mode']} {revocation['nodes']} {revocation['retired']}")
    return plan


def _resumed(fleet: Fleet, request: Request) -> Revocation | None:
    """Also one that was killed between its end and its unlocking: the same command must not begin another."""
    noted = fleet.revocation
    if not noted or is_unfinished(noted):
        return noted
    holders = [lock["holder"]["run"] for server in fleet.servers if (lock := server.control["lock"])]
    is_same = noted["run"] in holders and not any(_rerun_refusals(noted, request))
    return {**noted, "stage": "replaced"} if is_same else None


def _absence_refusals(fleet: Fleet, earlier: Revocation, request: Request) -> refusals.Refusals:
    """With the API down, only the note can tell that a server is missing."""
    present = {*(server.facts["node_name"] for server in fleet.servers), *request.fleet.ignored_nodes}
    missing = [name for name in earlier["servers"] if name not in present]
    if missing and not fleet.roll["nodes"]:
        yield RefusedError(
            f"The revocation began with servers that are missing from this run: {listing(missing)}",
            "Include them. If one is gone for good, list it in k3stoken_ignore_nodes, and delete its Node afterwards.",
        )


def _rerun_refusals(earlier: Revocation, request: Request) -> refusals.Refusals:
    if earlier["mode"] != request.mode or not set(earlier["nodes"]).issuperset(request.nodes):
        nodes = f" and the Nodes {listing(earlier['nodes'])}" if earlier["nodes"] else " and no Nodes"
        yield RefusedError(
            "Another revocation is half done",
            f"Finish it first, with the mode {earlier['mode']}{nodes}. If a server is lost meanwhile, delete its Node.",
        )


def _authority_refusals(fleet: Fleet, request: Request, fresh: Fresh) -> refusals.Refusals:
    old = [(stem, each) for s in fleet.servers for stem, each in s.control["authorities"].items()]
    old = [(stem, each) for stem, each in old if stem in request.replaced]
    if not request.ca_folder and (custom := sorted({f"{stem}.crt" for stem, each in old if each["custom"]})):
        yield RefusedError(
            f"The cluster is on CAs of its owner's own ({listing(custom)}), which k3stoken does not replace unasked",
            "Make new ones under a new root, and give their folder as k3stoken_ca_dir, or with --ca-dir.",
        )
    if shared := sorted({f"{stem}.crt" for stem, each in old if set(each["key_ids"]).intersection(fresh.key_ids)}):
        yield RefusedError(
            f"The new CAs share a certificate with the old {listing(shared)}, so what those signed would stay valid",
            "Make them under a new root.",
        )


def _present_tokens(fleet: Fleet, run: Run) -> Target:
    present = choose_target(fleet, FleetRequest(goal="sync"), run.now)._replace(resumes=False)
    if present.agent_token != present.current_agent_token:
        raise RefusedError("A change of the agent token is half done", SYNC)
    _check(refusals.state_refusals(fleet, present))
    return present


def _begin(fleet: Fleet, request: Request, present: Target, fresh: Fresh, run: Run) -> Revocation:
    facts, earlier, is_all = fleet.servers[0].facts, fleet.revocation, request.mode == EVERYTHING
    trust = Trust(ca_hash=str(facts["ca_hash"]), ca_digest=str(facts["ca_digest"]), client_ca=str(facts["client_ca"]))
    joined_again = {node["name"] for node in fleet.roll["nodes"]} - {f["node_name"] for f in fleet.put_out.values()}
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
        "token": fresh.token if is_all else present.current,
        "agent_token": fresh.agent_token if moves_agent_token else present.agent_token,
        "retired": [*lineage(earlier), *([] if earlier and earlier["new"] == trust else [trust])],
        "new": None,
        "digests": {},
    }


def _as_far_as_it_came(fleet: Fleet, noted: Revocation) -> Revocation:
    """A PUT whose answer was lost is made again, with other CAs, unless a server has since started with its own."""
    on_disk = {server.facts["client_ca"] for server in fleet.servers}
    taken = noted["new"] and noted["new"]["client_ca"] in on_disk
    return {**noted, "stage": "replaced"} if noted["stage"] == "replacing" and taken else noted


def _target(fleet: Fleet, revocation: Revocation) -> Target:
    token, agent_token = revocation["token"], revocation["agent_token"]
    if revocation["stage"] != "begun":
        return Target(token, token, agent_token, agent_token, resumes=True)
    current, rival = datastore_token(fleet, None)
    rival = rival if current == token else current
    return Target(current, token, revocation["old_agent_token"], agent_token, resumes=True, rival=rival)
