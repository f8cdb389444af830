"""A rotation that the first release left half done is finished, from the state that it was recorded leaving."""

import json
import os
import re
import time

import pytest
from support.cluster_checks import assert_lasts, fingerprint, keyring_of, server_token
from support.data import DATA
from support.plan_driver import Driver

RECORDED = {state["before"]: state for state in json.loads((DATA / "half-done-0.1.0.json").read_text())}
SAMPLE = ["Rewrite the servers' token", "Restart s3"]
WHOLE = os.environ.get("K3STOKEN_FULL_MATRIX")
pytestmark = pytest.mark.xdist_group("half-done")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["flag", "config", "none"], ["env"])


def replay(cluster, recorded, old, new):
    """With this cluster's tokens in place of the recorded ones, and a lock that has not expired since."""
    text = re.sub(r'(expires\\": \\")\d{4}', r"\g<1>2999", json.dumps(recorded))
    for was, now in (("old-password", old), ("new-password", new)):
        text = text.replace(was, now).replace(fingerprint(was), fingerprint(now))
    state = json.loads(text)
    if state["datastore"] == fingerprint(new):
        assert cluster["s1"].put_token(old, new) == 200
        time.sleep(2)  # A restart reads etcd's file, which etcd writes a moment after it has answered.
    for host in cluster.hosts:
        own = state["hosts"][host.name]
        if own["configured"] == new:
            host.set_token(new)
        host.path(f"{host.server_dir}/k3stoken/keyring.json").unlink(missing_ok=True)
        for name, content in own.get("files", {}).items():
            host.write(f"{host.server_dir}/k3stoken/{name}", content)
        if own.get("accepts") == new:
            host.restart()
    files = state["hosts"]["s1"]["files"]
    return json.loads(files.get("lock.json", "{}")).get("holder", {}).get("run"), files.get("keyring.json", "")


@pytest.mark.parametrize("step", RECORDED if WHOLE else SAMPLE)
def test_one_rerun_finishes_what_the_first_release_began(cluster, step):
    old, new = server_token(cluster["s1"]), f"token-{list(RECORDED).index(step)}"
    run, keyring = replay(cluster, RECORDED[step], old, new)
    if run:
        assert f"k3stoken_take_over={run}" in Driver(cluster).plan.refusals[0]

    # Until the keyring has it, and once it is current, the token is no longer the run's own to find.
    Driver(cluster, take_over=run, new_token=None if '"pending"' in keyring else new).run()

    assert_lasts(cluster, new, old)
    for server in cluster.servers:
        assert {e["password"]: e["state"] for e in keyring_of(server)["tokens"]} == {old: "retired", new: "current"}
        assert not server.path(f"{server.server_dir}/k3stoken/lock.json").exists()
