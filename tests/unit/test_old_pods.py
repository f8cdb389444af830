"""Which pods are restarted, in which order, and what stops that."""

import hashlib
import json
import types

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._advised_commands import JobCommand
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import ClusterError
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.pods.find_old_pods import (
    count_old_pods,
    list_old_pods,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.pods.restart_old_pods import restart_old_pods
from ansible_collections.k3stoken.fleet.plugins.module_utils._steps.shared_steps import (
    CountOldPods,
    ListOldPods,
    RestartOldPods,
)
from support.cluster_model import Model
from support.pod_model import CHANGED, CREATED, START_SECONDS, TOKEN_VOLUME, PodModel
from support.revocation_model import OLD, revoked

TIMEOUT = 60
CNI_FOLDER = {"hostNetwork": True, "volumes": [TOKEN_VOLUME, {"hostPath": {"path": "/etc/cni/net.d"}}]}


@pytest.fixture
def model():
    return PodModel()


def context_of(model):
    return types.SimpleNamespace(server=model.server, timeouts=Timeouts(TIMEOUT))


def restart(model, restored=0.0):
    return restart_old_pods(context_of(model), RestartOldPods(restored))


def failure(model):
    with pytest.raises(ClusterError) as raised:
        restart(model)
    assert raised.value.next_step.endswith(str(JobCommand("sync", {"restart_pods": "true"})))
    return raised.value.cause


@pytest.mark.parametrize("kind", ["ReplicaSet", "StatefulSet", "DaemonSet"])
@pytest.mark.parametrize("has_budget", [True, False])
def test_each_replica_waits_for_the_replacement_of_the_last_and_a_second_run_evicts_nothing(model, kind, has_budget):
    model.add("web", 3, kind)
    if has_budget:
        model.add_budget("web", 2)

    assert restart(model).notes == ["Restarted 3 pod(s), within their disruption budgets."]

    assert model.fewest_ready["web"] == 2
    assert model.time >= model.evictions[-1][0] + START_SECONDS
    assert (
        restart(model).changed,
        len(model.evictions),
        count_old_pods(context_of(model), CountOldPods(0)).answer["due"],
    ) == (
        False,
        3,
        0,
    )


def test_the_network_plugin_comes_first_then_dns_and_then_all_the_others_together(model):
    for app in ("shop", "blog"):
        model.add(app, 2)
    model.add("dns", 2, labels={"k8s-app": "kube-dns"}, namespace="kube-system")
    model.add("calico-typha", hostNetwork=True)
    model.add("own-plugin", 2, "DaemonSet", **CNI_FOLDER)
    model.add("calico-kube-controllers")

    restart(model)

    times = {app: [time for time, evicted in model.evictions if evicted == app] for app in model.evicted()}
    assert times["calico-typha"][0] == times["own-plugin"][0] < times["own-plugin"][1] < times["dns"][0]
    assert (
        times["dns"][1] + START_SECONDS <= times["shop"][0] == times["blog"][0] == times["calico-kube-controllers"][0]
    )


def test_any_number_of_pods_is_named_by_workload_with_dns_first_and_is_restarted_later(model):
    for number in range(120):
        model.add(f"app{number}")
    model.add("dns", labels={"k8s-app": "kube-dns"}, namespace="kube-system")

    [note] = list_old_pods(context_of(model), ListOldPods(0)).notes
    restart(model)

    assert note.startswith("121 pod(s) must restart, in ReplicaSet kube-system/dns (1), ")
    assert note.endswith(str(JobCommand("sync", {"restart_pods": "true"})))
    times = [time for time, _ in model.evictions]
    assert (len(times), max(map(times.count, times))) == (121, 20)


def test_pods_that_nothing_would_replace_are_named_and_those_without_a_token_or_a_node_are_left(model):
    model.add("bare", kind=None)
    model.add("job", kind="Job")
    model.add("build", kind="TaskRun", restartPolicy="Never")
    model.add("tokenless", volumes=[])
    model.add("pending", node="")

    done = restart(model)

    assert (done.changed, model.evictions) == (False, [])
    assert done.notes[0].endswith("must restart: default/bare-u0, default/build-u2, default/job-u1.")


def test_with_the_same_ca_only_a_restore_makes_a_pod_old(model):
    model.root_ca["written"] = CREATED
    model.add("web")

    assert not restart(model).changed
    assert not restart(model, restored=CREATED - 1).changed
    assert restart(model, restored=None).changed
    assert not restart(model, restored=CHANGED + 0.5).changed


def test_no_pod_is_evicted_until_its_replacement_would_get_the_new_ca(model):
    revocation = revoked(Model().surveys(), "everything")["s1"]["control"]["checkpoints"]["revoke"]
    retired = [{**OLD, "ca_digest": hashlib.sha256(b"old").hexdigest()}]
    model.files["k3stoken/revoke.json"] = json.dumps({"format": 1, **revocation, "retired": retired}).encode()
    model.add("web")
    model.root_ca["written"] = CHANGED + TIMEOUT + 30

    assert "still has the old CA in default" in failure(model)
    assert count_old_pods(context_of(model), CountOldPods(0)).answer["due"] == 1
    restart(model)

    assert [time > model.root_ca["written"] + 1 for time, _ in model.evictions] == [True]


@pytest.mark.parametrize(
    "selector",
    [
        {"matchLabels": {"app": "web"}},
        {
            "matchExpressions": [
                {"key": "app", "operator": "In", "values": ["web"]},
                {"key": "x", "operator": "DoesNotExist"},
            ]
        },
        {
            "matchExpressions": [
                {"key": "app", "operator": "NotIn", "values": ["blog"]},
                {"key": "app", "operator": "Exists"},
            ]
        },
    ],
)
def test_a_budget_that_can_never_be_met_is_named_without_a_long_wait_and_holds_no_other_workload_back(model, selector):
    model.add("web", 3)
    model.add("blog", 2)
    model.add_budget("web", 3, selector=selector)
    model.add_budget("blog", 1)
    words = "The disruption budget default/web-budget can never be met: it needs 3 Ready pod(s), and covers 3."

    assert [line[: len(words)] for line in count_old_pods(context_of(model), CountOldPods(0)).answer["obstacles"]] == [
        words
    ]
    assert words in failure(model)
    assert (model.evicted(), model.time < CHANGED + TIMEOUT) == (["blog", "blog"], True)


def test_two_budgets_over_one_pod_are_both_named(model):
    model.add("web", 3)
    for name in ("first", "second"):
        model.add_budget("web", 1, name)

    assert "budgets default/first, default/second cover the same pods" in failure(model)


def test_a_budget_that_pods_which_are_not_ready_have_used_up_is_named_and_not_overridden(model):
    model.add("web", 3, ready=False)
    model.add_budget("web", 2)

    cause = failure(model)

    assert "default/web-budget has not allowed the eviction" in cause
    assert "unhealthyPodEvictionPolicy" in cause
    assert not model.evictions


def test_pods_that_are_not_ready_go_first(model):
    model.add("web", 2)
    model.add("web", ready=False)
    model.add_budget("web", 2)

    restart(model)

    assert (len(model.evictions), model.fewest_ready["web"]) == (3, 2)


def test_a_replacement_that_does_not_turn_ready_stops_its_workload_in_this_run_and_in_the_next(model):
    model.add("web", 3)
    model.broken.add("web")

    assert "ReplicaSet default/web: after 60 s, its new pod default/web-u3 is not Ready" in failure(model)
    assert "Restarted 0 pod(s), and 2 are left" in failure(model)
    assert len(model.evictions) == 1


def test_a_workload_that_was_broken_before_is_named_and_fails_nothing(model):
    model.add("web", 2, ready=False)
    model.broken.add("web")

    assert "was not Ready either" in restart(model).notes[1]


def test_no_other_pod_is_evicted_once_the_network_plugin_has_failed(model):
    model.add("canal", 2, "DaemonSet", hostNetwork=True)
    model.add("web")
    model.broken.add("canal")

    assert "No other pod was evicted" in failure(model)
    assert model.evicted() == ["canal"]


def test_pods_on_an_offline_node_wait_for_a_later_run(model):
    for node in ("n1", "n2"):
        model.add("agent", kind="DaemonSet", node=node)
    model.nodes["n2"] = False

    assert "1 pod(s) were not restarted, since their Nodes are not Ready: n2." in restart(model).notes[1]
    model.nodes["n2"] = True
    restart(model)

    assert len(model.evictions) == 2


def test_a_grace_period_of_a_day_ends_the_wait(model):
    model.add("database", 2, "StatefulSet", terminationGracePeriodSeconds=86400)

    assert "default/database-u0 is still terminating after 3601 s" in failure(model)


def test_a_long_grace_period_is_waited_out(model):
    model.add("database", 2, "StatefulSet", terminationGracePeriodSeconds=10 * TIMEOUT)

    restart(model)

    assert (len(model.evictions), model.fewest_ready["database"]) == (2, 1)


def test_an_api_that_is_down_for_a_while_is_waited_for_but_not_for_ever(model):
    model.add("web", 3)
    model.down = range(3, 40)
    restart(model)
    assert len(model.evictions) == 3

    model.add("blog", 2)
    model.down = range(int(model.time - CHANGED) + 3, 1 << 30)
    assert "The API has not answered for 60 s" in failure(model)
