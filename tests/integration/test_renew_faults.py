"""A renewal that is killed is finished by one rerun, from any controller. `make matrix` runs every case."""

import os

import pytest
from support.certificates import assert_renewed, set_days_left
from support.plan_driver import RenewDriver, kill_at

WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
pytestmark = [] if WHOLE else pytest.mark.xdist_group("renew-faults")

_START = ["take-cluster-lock", "take-cluster-lock", "record-renewal"]
_END = ["verify-certificates", "list-nodes-and-members", "mark-renewal-done"]
WAVES = {
    150: [*_START, *["renew-server-certificates"] * 3, "renew-agent-certificates", *_END],
    -1: [
        *(*_START, "renew-server-certificates", "wait-for-new-certificates", "create-bootstrap-tokens"),
        *("reconnect-agent", "reconnect-agent", "verify-certificates", *_END),
    ],
}
# The step, and the how-manieth of its commands with this verb. A server's files are gone by its restart.
WITHIN = [
    (150, ("renew-server-certificates", "restart", 1)),
    (150, ("renew-server-certificates", "restart", 2)),
    (150, ("renew-agent-certificates", "restart", 2)),
    (-1, ("renew-server-certificates", "restart", 2)),
    (-1, ("reconnect-agent", "restart", 2)),
]
MATRIX = [(days, number) for days, waves in WAVES.items() for number in range(len(waves) + 1)] + WITHIN
SAMPLE = [(150, ("renew-server-certificates", "restart", 2))]


@pytest.fixture(scope="module")
def cluster(shared_lab):
    made = shared_lab.cluster(["flag", "config", "none"], ["env", "bootstrap"])
    made.delete_bootstrap_tokens()
    return made


@pytest.mark.parametrize(("days", "moment"), MATRIX if WHOLE else SAMPLE, ids=str)
def test_one_rerun_finishes_a_renewal(cluster, days, moment):
    set_days_left(cluster, days)
    before, first = {host: host.pid() for host in cluster.hosts}, RenewDriver(cluster)
    assert [wave.step.name for wave in first.plan.waves] == WAVES[days]
    kill_at(first, moment)
    # Of servers that restart together, some may not be back yet.
    done = {host: pid for host in cluster.hosts if days > 0 and (pid := host.pid()) != before[host]}
    # After the last wave only the lock is left, and a run that is asked for every certificate would be a new renewal.
    period = 200 * 86400 if moment == len(WAVES[days]) else None

    RenewDriver(cluster, take_over=first.plan.run, expiring_within=period).run()

    assert_renewed(cluster)
    assert {host: host.pid() for host in done} == done  # No node has restarted twice.
