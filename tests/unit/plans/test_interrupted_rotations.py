"""Seeded stories of runs that are cut short, servers that crash, and people who rotate by hand."""

import contextlib
import random

import pytest
from support.cluster_model import Model, StepError

OPTIONS = [{}, {"wanted": "given"}, {"goal": "agent"}, {"goal": "agent", "remove_agent_token": True}]
STORIES = 300


def some_cluster(draw):
    servers, datastore = draw.choice(
        [(1, "sqlite"), (1, "etcd"), (2, "etcd"), (3, "etcd"), (5, "etcd"), (2, "external")]
    )
    return Model(servers, 2, datastore, draw.choice([None, "workers"]))


def let_systemd_restart(model):
    for server in model.servers:
        if not server.accepts:
            model.start(server)


def name_the_token_if_nothing_shows_it(model):
    """With every server down, nothing can look into an external datastore. The refusal then asks the user to."""
    is_blind = model.servers[0].datastore == "external" and not any(server.accepts for server in model.servers)
    if is_blind and "unclear which token the datastore has" in " ".join(model.plan(goal="sync").refusals):
        model.run(goal="sync", wanted=model.key)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_one_rerun_finishes_whatever_happened(options):
    for seed in range(STORIES):
        draw = random.Random(seed)
        model = some_cluster(draw)
        for _ in range(draw.randint(1, 3)):
            plan = model.plan(**options)
            assert not plan.refusals, seed
            moves = list(model.moves(plan))
            crash_at = draw.randint(0, 2 * len(moves))
            with contextlib.suppress(StepError):
                for number, move in enumerate(moves[: draw.randint(0, len(moves))]):
                    if number == crash_at:
                        draw.choice(model.servers).accepts = None
                    if draw.random() < 0.3:
                        let_systemd_restart(model)
                    move()
                    model.assert_nothing_lost()
            let_systemd_restart(model)
            name_the_token_if_nothing_shows_it(model)

        model.run(**options)

        model.assert_settled()
        assert not model.plan(goal="sync").waves, seed


def test_sync_fixes_what_was_done_by_hand():
    fixed = 0
    for seed in range(4 * STORIES):
        draw = random.Random(seed)
        model = some_cluster(draw)
        for _ in range(draw.randint(1, 5)):
            server, token, deed = draw.choice(model.servers), draw.choice(["old", "one", "two"]), draw.randrange(5)
            if deed == 0 and server.accepts and model.has_quorum():
                model.put(server, token)
            elif deed == 1:
                server.token = token
            elif deed == 2:
                model.start(server)
            elif deed == 3 and server.accepts:  # A PUT that fails before it reaches the datastore.
                model.write_passwd(server, {**server.passwd, "server": token})
            elif deed == 4:
                for each in model.servers:
                    each.agent_token = "edited"
        held = {token for server in model.servers for token, role in server.known().items() if role == "server"}
        if model.key not in held:  # The hand has overwritten its only copy.
            continue
        if model.plan(goal="sync").refusals:
            assert model.servers[0].datastore == "external", seed
            continue

        model.run(goal="sync")

        model.assert_settled()
        assert held <= {token for server in model.servers for token in server.known()}, seed
        fixed += 1
    assert fixed > 3 * STORIES
