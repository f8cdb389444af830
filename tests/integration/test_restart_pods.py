"""`--restart-pods` and a revocation's agents, as a user meets them."""

import json
import re

from support.frontends import QUICK, playbook, plugin
from support.manual_reset import take_snapshot
from support.marks import LONG
from support.workload import BUDGETS, Workload


def test_a_budget_fails_the_revocations_last_step_alone_and_sync_or_a_restore_restarts_the_pods(lab):
    cluster = lab.cluster(["config"])
    workload = Workload(cluster, replicas=2, min_available=2)
    before = workload.processes()

    def run(*arguments):
        done = plugin(*arguments, "-i", cluster.inventory, "--restart-pods", "-e", json.dumps(QUICK))
        return done.returncode, done.stdout + done.stderr

    status, output = run("revoke", "--everything", "--yes")

    assert (status, "Revoked everything" in output) == (1, True), output
    assert "The disruption budget default/web can never be met" in output
    assert re.search(r"kubectl k3stoken sync -i \S+/inventory-\w+\.json --restart-pods", output)
    assert {pod["metadata"]["name"] for pod in workload.pods()} == before.keys()
    assert "The run will end in an error. The disruption budget default/web" in run("sync", "--check")[1]

    assert cluster.api("DELETE", f"{BUDGETS}/web")[0] == 200
    assert run("sync")[0] == 0
    restarted = workload.processes()
    assert not restarted.keys() & before.keys()

    status, output = run("restore", "--yes", "--snapshot", take_snapshot(cluster["s1"]))
    assert (status, "Restarted 2 pod(s)" in output) == (0, True), output
    assert not workload.processes().keys() & restarted.keys()


@LONG
def test_an_agent_that_fails_in_either_task_is_named_once_and_holds_no_other_back(lab):
    cluster = lab.cluster(["config"], ["env"] * 3, datastore="sqlite")
    cluster["a1"].fault("start-dies", line="failed to find memory cgroup")
    tool = cluster["a2"].read("/bin/systemctl")
    cluster["a2"].write("/bin/systemctl", tool.replace("\n", '\n[ "$1" = restart ] && exit 1\n', 1), 0o755)

    done = playbook("revoke", cluster.inventory, "--forks", "1", k3stoken_confirm=True).failed()

    summary = done.output.rpartition("Summary]")[2]
    assert [
        line.partition(": ")[2].partition(":")[0] for line in summary.splitlines() if line[:3] in ("a1:", "a2:")
    ] == [
        "Restart the agents",
        "Wait for the agents",
    ]
    assert "failed to find memory cgroup" in summary
    cluster.wait_alive(cluster["a3"])
