import contextlib

import pytest
from support.cluster_model import Model, StepError


def with_bucket(*senders, **options):
    model = Model(**options)
    for name in senders:
        model[name].s3 = {"place": "s3://backups/k3s", "owed": None}
    return model


def fail_upload(model, **options):
    model.bucket = None
    with pytest.raises(StepError):
        model.run(**options)
    for server in model.servers:
        server.lock = None
    model.bucket = []


@pytest.mark.parametrize("senders", [["s1", "s2", "s3"], ["s3"]])
def test_only_the_snapshot_after_the_change_is_uploaded(senders):
    model = with_bucket(*senders)

    plan = model.run()

    assert model.bucket == [model.key] != ["old"]
    assert [line[3:] for line in plan.lines if "s3://" in line] == [
        f"Snapshot the datastore after the change, also to s3://backups/k3s: {senders[0]}"
    ]
    assert f"The snapshot that {model.key} opens is meant for s3://backups/k3s." in plan.summary


@pytest.mark.parametrize("servers", [1, 2, 3])
@pytest.mark.parametrize(("goal", "then"), [("server", "server"), ("server", "sync"), ("agent", "agent")])
def test_a_failed_upload_holds_nothing_back_and_one_rerun_only_uploads(servers, goal, then):
    model = with_bucket("s1", servers=servers)
    fail_upload(model, goal=goal)
    model.assert_settled()
    tokens = model.key, model["s1"].agent_token
    assert tokens != ("old", None)

    plan = model.run(goal=then)

    assert (model.key, model["s1"].agent_token) == tokens
    assert not plan.before_agents
    assert model.bucket == [model.key]
    assert not model.plan(goal="sync").waves


@pytest.mark.parametrize(
    ("first", "options"), [("agent", {}), ("server", {"wanted": "made2"}), ("server", {"max_age": 0})]
)
def test_an_upload_that_is_owed_keeps_no_other_rotation_from_happening(first, options):
    model = with_bucket("s1")
    fail_upload(model, goal=first)

    model.run(**options)

    assert model.bucket == [model.key] == ["made2"]


@pytest.mark.parametrize("bucket", [[], None])
def test_killed_at_any_step_one_sync_leaves_the_token_s_snapshot_in_the_bucket(bucket):
    probe = with_bucket("s1")
    for count in range(len(list(probe.moves(probe.plan())))):
        model = with_bucket("s1")
        model.bucket = bucket
        with contextlib.suppress(StepError):
            for move in list(model.moves(model.plan()))[:count]:
                move()
        model.bucket = model.bucket or []

        model.run(goal="sync")

        assert model.key in ["old", *model.bucket]
