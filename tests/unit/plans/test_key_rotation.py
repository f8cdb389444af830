import os

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.encryption.plan_key_rotation import (
    plan_key_rotation,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.run_owner import RunOwner
from support.cluster_model import EPOCH, Model

NAMES = {"old": "aescbckey", "older": "aescbckey-2020-01-01T00:00:00Z", "new": "aescbckey-2026-01-01T00:00:00+01:00"}
CHANGES = ("add-encryption-key", "activate-encryption-key", "reencrypt-secrets", "rotate-encryption-keys")


def config(keys="old", stage="start", modified=EPOCH, **more):
    listed = [{"id": key, "name": NAMES[key]} for key in keys.split()]
    facts = {"keys": listed, "digest": keys, "stage": stage, "modified": modified, "foreign": None}
    return {**facts, "is_rewriting": False, "has_kubelet": True, "has_unused_key": False, **more}


def plan_of(*configs, version="v1.33.1+k3s1", alter=lambda surveys: None):
    surveys = Model(servers=len(configs), agents=1).surveys()
    for number, each in enumerate(configs, 1):
        surveys[f"s{number}"]["version"] = version
        surveys[f"s{number}"]["control"]["encryption"] = each
    alter(surveys)
    fleet = Fleet.of(surveys)
    return plan_key_rotation(fleet, FleetRequest(), RunOwner(Clock(), os.getpid()).begin(fleet.locks.values()))


def changes(plan):
    return [(wave.step.name, *wave.hosts) for wave in plan.waves if wave.step.name in CHANGES]


def test_every_server_restarts_between_two_stages_and_no_agent_does():
    plan = plan_of(config(), config(), config())
    order = [wave.step.name for wave in plan.waves]

    for change, stage in zip(CHANGES, ("prepare", "rotate", "reencrypt_finished"), strict=False):
        following = plan.waves[order.index(change) + 1 :][:3]
        assert [(wave.hosts, wave.step.stage) for wave in following] == [([host], stage) for host in ("s1", "s2", "s3")]
    assert order.index("save-snapshot") < order.index("record-key-rotation") < order.index(CHANGES[0])
    assert not [wave for wave in plan.waves if "a1" in wave.hosts]
    assert "s1, s2, s3 will restart up to three times. The API stays up" in " ".join(plan.lines)


@pytest.mark.parametrize(
    ("version", "is_single"),
    [("v1.30.4+k3s1", False), ("v1.30.5+k3s1", True), ("v1.31.0+rke2r1", False), ("v1.32.0+k3s1", True), (None, False)],
)
def test_the_single_stage_is_for_the_releases_that_have_it(version, is_single):
    assert (changes(plan_of(config(), version=version)) == [("rotate-encryption-keys", "s1")]) == is_single


@pytest.mark.parametrize(
    ("by_hand", "peer", "left", "kept"),
    [
        (config("old new", "prepare", EPOCH + 9), config(), CHANGES[1:3], []),
        (config("new old", "rotate", EPOCH + 9), config("old new", "prepare"), CHANGES[2:3], ["encryption-key-old"]),
        (config("new", "reencrypt_finished", EPOCH + 9), config("new old", "rotate"), (), []),
        (config("new", "reencrypt_finished", EPOCH + 9), config(), CHANGES[2:3], ["encryption-key-old"]),
        (config("new old", None, EPOCH + 9, is_rewriting=True), config(), CHANGES[2:3], ["encryption-key-old"]),
        (config("old new", None, EPOCH + 9), config(), CHANGES[1:3], []),
    ],
)
def test_what_was_begun_by_hand_goes_on_at_the_server_that_began_it(by_hand, peer, left, kept):
    plan = plan_of(peer, by_hand)
    first = plan.before_agents[0]

    assert changes(plan) == [(name, "s2") for name in left]
    assert (first.step.name, first.hosts, first.step.old) == ("save-encryption-config", ["s2"], ["old"])
    assert list(first.needs) == kept == [name for names in plan.holders.values() for name in names if "key" in name]


def test_keys_that_an_earlier_rotation_left_are_all_replaced():
    plan = plan_of(*[config("older old", "reencrypt_finished")] * 2)

    assert plan.after_agents[0].step.old == ["old", "older"]


def is_down(surveys):
    surveys["s2"]["control"].update(unhealthy="its service is failed", answers=False)


@pytest.mark.parametrize(
    ("configs", "alter", "cause"),
    [
        ([config(), config()], is_down, "s2 is not healthy"),
        ([config(), config("", None)], None, "s2 do not"),
        ([config("", foreign="it has KMS")], None, "not k3s's to rotate: it has KMS"),
        ([config(), config("new", "reencrypt_finished", EPOCH + 9)], is_down, "Restart no other server"),
        ([config()], lambda s: s["s1"]["control"].update(under_way="a CA rotation"), "middle of a CA rotation"),
        ([config()], lambda s: s["s1"]["control"]["stored"].update(encryption_keys=["new"]), "would overwrite it"),
        ([config()], lambda s: s["s1"]["token"].update(fingerprint="stale"), "would not survive a restart"),
    ],
)
def test_refusals(configs, alter, cause):
    assert cause in " ".join(plan_of(*configs, alter=alter or (lambda surveys: None)).refusals)


@pytest.mark.parametrize("without", [None, config("", None)])
def test_no_encryption_is_no_work(without):
    plan = plan_of(without)

    assert (plan.waves, plan.refusals) == ([], [])
    assert "does not encrypt" in plan.summary[0]
