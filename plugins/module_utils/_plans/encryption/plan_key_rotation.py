"""The plan of `rotate --encryption-key`."""

from __future__ import annotations

from ..._audit.certificate_checks import expiry_and_clock_findings, warning_lines
from ..._errors import K3sTokenError, RefusedError
from ..._facts.checkpoint import half_done_refusals
from ..._facts.encryption import FINISHED, KEY_ROTATION_FORMAT, PREPARED, START, KeyRotation
from ..._facts.fleet import Fleet
from ..._facts.restore_state import restore_command
from ..._facts.survey import CA_ROTATION
from ..._facts.unfinished_jobs import unfinished_jobs
from ..._printable_text import listing
from ..._steps.encryption_steps import (
    MarkKeyRotationDone,
    RecordKeyRotation,
    RestartWithEncryptionKeys,
    VerifyEncryptionKey,
)
from ..._steps.shared_steps import VerifyServerToken
from ..._tokens.bootstrap_data import ENCRYPTION_CONFIG
from ..._tokens.timestamps import parse_timestamp, timestamp
from ..plan import Plan, Run, Wave
from ..shared import refusals, workload_effects
from ..shared.cluster_lock import add_lock_and_keyring, lock_refusals
from ..shared.encryption_key_waves import EncryptionKeyWaves, encryption_of, foreign_reason, keys_of, outage_line
from ..shared.fleet_request import FleetRequest
from ..shared.keyring_update import KeyringUpdate, holders_of
from ..shared.plan_text import numbered_waves
from ..shared.snapshots import snapshot_server, snapshot_step, snapshots_taken
from ..shared.target_tokens import choose_target

_NOT_ENCRYPTED = "This cluster does not encrypt its Secrets, so it has no encryption key. Nothing was changed."


def plan_key_rotation(fleet: Fleet, request: FleetRequest, run: Run) -> Plan:
    try:
        found: list[K3sTokenError] = list(lock_refusals(fleet.locks, run))
        found += half_done_refusals(unfinished_jobs(fleet), except_for=[KEY_ROTATION_FORMAT.job])
        found += [*refusals.fleet_refusals(fleet, request), *refusals.version_refusals(fleet)]
        if not found and (reason := foreign_reason(fleet)):
            raise RefusedError(f"The encryption key is not k3s's to rotate: {reason}", "Rotate that key yourself.")
        if not found and not keys_of(fleet):
            return Plan(run.holder["run"], lines=[_NOT_ENCRYPTED], summary=[_NOT_ENCRYPTED])
        if not found:
            recorded = max(KEY_ROTATION_FORMAT.states_in(fleet.checkpoints), key=lambda r: r["since"], default=None)
            found += _server_refusals(fleet, request, may_be_unhealthy=bool(recorded) or _is_begun_by_hand(fleet))
            if not found:
                return _plan(fleet, request, recorded, run)
    except K3sTokenError as error:
        found = [error]
    return Plan(run.holder["run"], refusals=list(map(str, found)))


def _server_refusals(fleet: Fleet, request: FleetRequest, *, may_be_unhealthy: bool) -> refusals.Refusals:
    yield from refusals.restart_refusals(fleet, request, fleet.servers)
    for server in fleet.servers:
        host, facts, control = server
        stored = control["stored"]
        has_other_cas = stored and control["answers"] and any(name.startswith("tls/") for name in stored["differing"])
        if control["under_way"] == CA_ROTATION or has_other_cas:
            yield RefusedError(f"{host} is in the middle of {CA_ROTATION}", "Finish that, restarts included.")
        elif control["unhealthy"] and stored and ENCRYPTION_CONFIG in stored["newer"]:
            yield refusals.unsaved_keys_refusal(server)
        elif control["unhealthy"] and not may_be_unhealthy:
            yield refusals.certificate_refusal(host, facts["certificates"]) or refusals.unhealthy_refusal(server)


def _is_begun_by_hand(fleet: Fleet) -> bool:
    configs = [encryption_of(server) for server in fleet.servers]
    at_rest = all(
        each["stage"] in (START, FINISHED) or (not each["stage"] and len(each["keys"]) == 1) for each in configs
    )
    return not at_rest or any(each["is_rewriting"] for each in configs) or len({each["digest"] for each in configs}) > 1


def _keys_to_replace(fleet: Fleet) -> list[str]:
    """Of a rotation that someone began by hand, all but the key that it added."""
    everything = {key["id"] for key in keys_of(fleet)}
    newest = max(map(encryption_of, fleet.servers), key=lambda config: config["modified"])
    if not _is_begun_by_hand(fleet) or len(everything) == 1 or not newest["keys"]:
        return sorted(everything)
    added = newest["keys"][-1 if newest["stage"] == PREPARED else 0]
    if not newest["stage"]:  # k3s names each later key after the time.
        added = max(newest["keys"], key=lambda key: parse_timestamp(key["name"].partition("-")[2]) or 0.0)
    return sorted(everything - {added["id"]})


def _plan(fleet: Fleet, request: FleetRequest, recorded: KeyRotation | None, run: Run) -> Plan:
    plan, servers = Plan(run.holder["run"]), [server.host for server in fleet.servers]
    rotation = recorded or KeyRotation(since=run.now, old=_keys_to_replace(fleet))
    key_waves = EncryptionKeyWaves(fleet, rotation["old"], hand_over=request.hand_over)
    is_marked = any(server.control["under_way"] or not encryption_of(server)["stage"] for server in fleet.servers)
    resumes = bool(recorded) or _is_begun_by_hand(fleet) or is_marked
    target = choose_target(fleet, FleetRequest(goal="sync"), run.now)

    plan.before_agents = key_waves.repairs() if resumes else []
    holder = snapshot_server(fleet)
    way_back = "The datastore is external, so no snapshot is taken: it is yours to back up."
    if holder:
        save = snapshot_step(holder.facts["node_name"], target.token, rotation["since"], "before-new-key")
        way_back = f"To go back to the data from before the rotation, run: {restore_command(save.snapshot['name'])}"
        if not recorded:  # The snapshot comes first, so that a checkpoint proves that the snapshot exists.
            plan.before_agents.append(Wave("Snapshot the datastore before the change", [holder.host], save))
    plan.before_agents.append(Wave("Record the rotation", servers, RecordKeyRotation(rotation)))
    plan.before_agents += key_waves.stages(resumes=resumes)

    keyring_update = KeyringUpdate(fleet, target, run.now)
    keyring = keyring_update.recorded()
    held = [entry["fingerprint"] for entry in keyring["tokens"]]
    add_lock_and_keyring(plan, fleet, run, keyring, held, fleet.membership["members"])
    verify = VerifyServerToken(target.token, target.node_token, keyring_update.final(keyring, snapshots_taken(plan)))
    plan.after_agents = [
        Wave("Check that no server and no Secret has the old key", servers, VerifyEncryptionKey(rotation["old"])),
        Wave("Check the servers", servers, verify),
        Wave("End the run", servers, MarkKeyRotationDone()),
    ]
    plan.holders = holders_of(fleet, set(held))
    key_waves.add_holders(plan)
    plan.titles_after_done = []

    plan.lines = [
        _reason(fleet, rotation, is_recorded=bool(recorded)),
        *numbered_waves(plan.waves[len(plan.locking) :]),
        outage_line(fleet, plan),
        *workload_effects.restart_lines(fleet, list(dict.fromkeys(plan.hosts_of(RestartWithEncryptionKeys)))),
        way_back,
        *warning_lines(expiry_and_clock_findings(fleet)),
    ]
    plan.summary = [
        "Every Secret is encrypted with a new key, and no server has the old key any more.",
        "Each older snapshot holds the key of its own time, so it still restores. If the old key has leaked, "
        "those snapshots are open to whoever has it.",
        way_back,
    ]
    return plan


def _reason(fleet: Fleet, rotation: KeyRotation, *, is_recorded: bool) -> str:
    if is_recorded:
        return f"Finish the rotation of the encryption key that began at {timestamp(rotation['since'])}."
    old = listing(key["name"] for key in keys_of(fleet) if key["id"] in rotation["old"])
    if len(rotation["old"]) < len(keys_of(fleet)):
        return f"Finish the rotation of the encryption key that was begun by hand. It replaces {old}."
    return f"Replace the key that encrypts Secrets, {old}."
