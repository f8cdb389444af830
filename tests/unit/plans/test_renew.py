"""Which nodes a renewal of certificates restarts, in what order, and when it refuses."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._advised_commands import Wording
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.fleet_checks import audit_fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.status import StatusRequest, fleet_status
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.unfinished_runs import Observer
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.certificates import RENEW
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.join_facts import join_token_name
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.unfinished_jobs import unfinished_jobs
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.plan import Run
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.renew.plan_renewal import RenewRequest, plan_renewal
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.rotate.plan_rotate import plan_rotate
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.shared.fleet_request import FleetRequest
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.renew_steps import (
    RenewAgentCertificates,
    RenewServerCertificates,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import (
    DeleteBootstrapTokens,
    ReconnectAgent,
)
from support.cluster_model import DAY, EPOCH, Model

RUN = Run({"run": "own", "name": "ops", "machine": "m", "pid": 1}, EPOCH)
ADMIN, ETCD, SERVING, KUBELET, CA = "client-admin", "etcd/client", "supervisor", "client-kubelet", "server-ca"


@pytest.fixture
def surveys():
    model = Model()
    model["a2"].kind = "bootstrap"
    return model.surveys()


def leave(surveys, hosts, part, days):
    for host in hosts.split():
        found = surveys[host]["certificates"]["found"]
        [each] = [each for each in found if part in each["place"]]
        each["expires"] = EPOCH + days * DAY
        found.sort(key=lambda each: each["expires"])


def break_down(surveys, hosts):
    for host in hosts.split():
        lost = {"members": [], "server_nodes": [], "other_nodes": []}
        surveys[host]["control"].update(answers=False, unhealthy="it is down", **lost)


def plan(surveys, days=None, **request):
    within = None if days is None else days * DAY
    return plan_renewal(Fleet.of(surveys), RenewRequest(FleetRequest(left_out={}, **request), within), RUN)


def restarts(made):
    assert not made.refusals
    kinds = (RenewServerCertificates, RenewAgentCertificates, ReconnectAgent)
    return [" ".join(wave.hosts) for wave in made.waves if isinstance(wave.step, kinds)]


def test_servers_restart_one_at_a_time_and_then_the_agents(surveys):
    assert restarts(plan(surveys)) == ["s1", "s2", "s3", "a1 a2"]


def test_with_nothing_due_there_is_no_step_at_all(surveys):
    made = plan(surveys, 90)

    assert (made.waves, made.cleanup, made.refusals) == ([], [], [])
    assert made.summary == ["No certificate was renewed. The first leaf certificate expires on 2027-11-11T08:00:00Z."]


@pytest.mark.parametrize(
    ("hosts", "part", "expected"),
    [("s2", ETCD, ["s2"]), ("a1", "port 10250", ["a1"]), ("s1 s2 s3", SERVING, ["s1"]), ("s1 a1", CA, [])],
)
def test_only_the_nodes_that_need_it_restart(surveys, hosts, part, expected):
    leave(surveys, hosts, part, 30)

    assert restarts(plan(surveys, 90)) == expected


def test_dates_are_judged_by_the_nodes_own_clock(surveys):
    surveys["a1"]["certificates"]["now"] += 250 * DAY

    assert restarts(plan(surveys, 90)) == ["a1"]


def test_a_users_own_certificate_restarts_nothing_and_is_named(surveys):
    leave(surveys, "s1", ADMIN, 3)
    surveys["s1"]["certificates"]["found"][0]["kind"] = "user"

    made = plan(surveys, 90)

    assert not made.waves
    assert "on s1, your own certificate /data/server/tls/client-admin.crt expires on 2027-01-18" in made.summary[1]


def test_servers_that_etcd_refuses_restart_together_and_first(surveys):
    leave(surveys, "s2 s3", ETCD, -1)

    assert restarts(plan(surveys)) == ["s2 s3", "s1", "a1 a2"]


def test_running_servers_that_a_killed_run_left_without_etcds_certificates_restart_together(surveys):
    for host in ("s2", "s3"):
        certificates = surveys[host]["certificates"]
        certificates["found"] = [each for each in certificates["found"] if each["kind"] != "etcd"]
        surveys[host]["control"].update(unhealthy="it is not ready", members=[])

    assert restarts(plan(surveys)) == ["s2 s3", "s1", "a1 a2"]


def test_with_the_api_down_only_an_expired_agent_with_no_password_gets_a_bootstrap_token(surveys):
    leave(surveys, "s1 s2 s3", SERVING, -1)
    leave(surveys, "a1 a2", KUBELET, -1)
    break_down(surveys, "s1 s2 s3")

    made = plan(surveys, 0)

    assert restarts(made) == ["s1 s2 s3", "a1", "a2"]
    assert [wave.step.token for wave in made.agents] == ["old", join_token_name("a2")]
    assert made.cleanup[0].step == DeleteBootstrapTokens([join_token_name("a2")])


@pytest.mark.parametrize("goal", ["certificates", "sync"])
def test_a_rerun_revokes_the_bootstrap_token_of_an_agent_that_a_killed_run_brought_back(surveys, goal):
    def deletions():
        request = FleetRequest(goal="sync")
        made = plan(surveys) if goal == "certificates" else plan_rotate(Fleet.of(surveys), request, RUN)
        return [wave.step.tokens for wave in made.cleanup[:-1]]

    assert deletions() == []
    surveys["s1"]["control"]["lock"] = {"holder": RUN.holder, "expires": "2001-01-01T00:00:00Z", "expired": True}

    assert deletions() == [[join_token_name("a2")]]


def test_a_rerun_skips_what_is_renewed_but_not_a_day_later(surveys):
    renewal = plan(surveys).locking[-1].step.renewal
    surveys["s3"]["control"]["checkpoints"]["renew"] = renewal
    for host, facts in surveys.items():
        for each in facts["certificates"]["found"]:
            each["id"] += "-new" * (host in ("s1", "a1") or each["kind"] == "serving")

    made = plan(surveys)

    assert (restarts(made), made.agent_checks[0].hosts) == (["s2", "s3", "a2"], ["a1"])
    renewal["since"] -= 2 * DAY
    assert restarts(plan(surveys)) == ["s1", "s2", "s3", "a1 a2"]


def test_a_checkpoint_of_last_year_hides_no_certificate_that_is_due(surveys):
    renewal = {"since": EPOCH - 300 * DAY, "old": {"a1": ["long gone"]}, "old_serving": ["long gone"]}
    surveys["s1"]["control"]["checkpoints"]["renew"] = renewal
    leave(surveys, "a1", KUBELET, 5)
    leave(surveys, "s1 s2 s3", SERVING, 5)

    assert restarts(plan(surveys, 30)) == ["s1", "a1"]


def test_a_half_done_renewal_shows_as_unfinished_and_stops_no_other_job(surveys):
    surveys["s1"]["control"]["checkpoints"]["renew"] = plan(surveys).locking[-1].step.renewal

    assert [each.finish for each in unfinished_jobs(Fleet.of(surveys))] == [RENEW]
    assert not Model().plan(surveys).refusals


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (
            lambda s: leave(s, "s2", CA, -1),
            "On s2, the CA certificate /data/server/tls/server-ca.crt expired on 2027-01-14",
        ),
        (lambda s: s["s2"]["token"].update(fingerprint="stale"), "s2 would not survive a restart"),
        (lambda s: s["s2"]["control"].update(under_way="a CA rotation"), "s2 is in the middle of a CA rotation"),
        (lambda s: s.update(s2=None), "missing from this run: s2"),
    ],
)
def test_refusals(surveys, spoil, said):
    spoil(surveys)

    assert said in " ".join(plan(surveys).refusals)


def test_no_server_restarts_while_another_is_down_for_another_reason(surveys):
    leave(surveys, "s1", ADMIN, 3)
    break_down(surveys, "s3")

    assert plan(surveys, 90).refusals == ["The server s3 is not healthy: it is down. Fix that first."]


def test_an_agent_whose_node_was_deleted_is_not_restarted_by_a_renewal_or_by_sync(surveys):
    leave(surveys, "a1 a2", KUBELET, -1)
    for server in ("s1", "s2", "s3"):
        del surveys[server]["control"]["other_nodes"][0]

    assert list(plan(surveys, 0).refused_hosts) == ["a1"]
    assert restarts(plan(surveys, 0)) == restarts(Model().plan(surveys, goal="sync")) == ["a2"]


@pytest.mark.parametrize("spoilt", [{"stale_ca_hash": True}, {"token": None}])
def test_an_agent_whose_token_would_stop_its_start_is_not_restarted(surveys, spoilt):
    surveys["a1"].update(spoilt)

    assert (list(plan(surveys).refused_hosts), restarts(plan(surveys))[3:]) == (["a1"], ["a2"])


def test_a_revoked_host_gets_nothing(surveys):
    leave(surveys, "a2", KUBELET, -1)
    fleet = Fleet.of(surveys)
    fleet.revoked["a2"] = fleet.agents.pop("a2")

    assert not plan_renewal(fleet, RenewRequest(FleetRequest(), 0), RUN).waves
    assert not plan_rotate(fleet, FleetRequest(goal="sync"), RUN).hosts_of(ReconnectAgent)


def test_a_node_outside_the_run_fails_it_unless_it_is_ignored(surveys):
    del surveys["a1"]

    assert "may have old certificates: a1" in plan(surveys).lines[-1]
    assert plan(surveys, ignored_nodes=("a*",)).lines[-1] == "Ignored as asked, and maybe on old certificates: a1."


def test_f2_the_audit_the_status_and_other_plans_warn_of_leaves_and_cas(surveys):
    leave(surveys, "s1 a1", KUBELET, 5)
    leave(surveys, "s1", CA, 20)
    fleet = Fleet.of(surveys)

    found = audit_fleet(fleet, [], EPOCH, 1e9)["findings"]
    status = fleet_status(fleet, [], Observer(Wording(), over_ssh=True), StatusRequest(EPOCH, 0))

    assert [each["host"] for each in found if each["id"] == "certificate-expiring"] == ["a1", "s1", "s1"]
    assert [(each["host"], each["seconds_left"] / DAY) for each in status["certificates"]][:3] == [
        ("a1", 5),
        ("s1", 5),
        ("a2", 300),
    ]
    leaves, cas = [line for line in Model().plan(surveys).lines if line.startswith("WARNING")]
    assert leaves == (
        "WARNING: on a1, the certificate /data/agent/client-kubelet.crt expires on 2027-01-20T08:00:00Z. "
        f"The same holds for s1. To renew the certificates, run: {RENEW}"
    )
    assert "does not renew a CA" in cas
    assert status["warnings"] == [Wording().apply(leaves), Wording().apply(cas)]
    assert plan(surveys).lines[-1] == plan(surveys).summary[-1] == cas


def test_a_clock_is_compared_with_the_servers_and_not_with_the_controllers(surveys):
    for number, (host, survey) in enumerate(surveys.items()):
        survey["received_at"] = EPOCH - 9000.0 + 600 * number  # A slow survey, by a controller that is hours behind.
        survey["certificates"]["now"] += 600 * number + {"a1": -7200, "s3": 900}.get(host, 0)

    found = audit_fleet(Fleet.of(surveys), [], EPOCH, 1e9)["findings"]

    assert [(each["host"], each["evidence"]) for each in found if each["id"] == "clock-skew"] == [
        ("a1", "its clock is 2h behind the servers' clocks"),
        ("s3", "its clock is 15m ahead of the servers' clocks"),
    ]
