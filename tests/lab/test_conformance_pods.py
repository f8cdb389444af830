"""Hold the stand-in and the real ones to one list: what a restart leaves running, and what an eviction answers."""

import pytest
from lab.real import HAS_PODS
from support.workload import BUDGETS, PODS, Workload

pytestmark = pytest.mark.skipif(not HAS_PODS, reason="pods need IMAGES")


def test_a_restart_leaves_the_pods_running_and_an_eviction_heeds_their_budgets(lab):
    cluster = lab.cluster(["config"])
    server, workload = cluster["s1"], Workload(cluster, min_available=3)
    before = workload.processes()

    server.restart()
    assert workload.processes() == before

    def evict():
        pod = workload.pods()[0]["metadata"]
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod["name"]}}
        eviction["deleteOptions"] = {"preconditions": {"uid": pod["uid"]}}
        return cluster.api("POST", f"{PODS}/{pod['name']}/eviction", eviction)[0]

    def add_budget(name):
        budget = {"metadata": {"name": name}, "spec": {"minAvailable": 2, "selector": {"matchLabels": {"app": "web"}}}}
        assert cluster.api("POST", BUDGETS, budget)[0] == 201

    status = cluster.api("GET", f"{BUDGETS}/web")[1]["status"]
    assert (evict(), status["desiredHealthy"], status["expectedPods"]) == (429, 3, 3)
    add_budget("second")
    assert evict() == 500
    assert cluster.api("DELETE", f"{BUDGETS}/web")[0] == 200
    server.wait_for(lambda: evict() == 201, "evicts no pod")
    assert len(workload.processes().keys() & before.keys()) == 2

    root_ca = cluster.api("GET", "/api/v1/namespaces/default/configmaps/kube-root-ca.crt")[1]
    [written] = (each["time"] for each in root_ca["metadata"]["managedFields"] if "f:data" in each["fieldsV1"])
    assert written <= root_ca["metadata"]["creationTimestamp"]
    assert root_ca["data"]["ca.crt"] == server.read(f"{server.server_dir}/tls/server-ca.crt")
