"""A server tells of its own keyring and lock, also while it is down, and never of another cluster's."""

import json

import pytest
from support.frontends import plugin
from support.plan_driver import Driver, Killed


def test_a_killed_rotation_seen_from_the_server(lab, tmp_path):
    cluster, other = (lab.cluster(["config"], datastore="sqlite", prefix=prefix) for prefix in ("", "other-"))
    server = cluster["s1"]

    def status(*arguments):
        done = plugin("status", "--root", server.root, *arguments, env={**server.env, "HOME": str(tmp_path)})
        assert "s3cret" not in done.stdout + done.stderr
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "json" in arguments else done.stdout

    def kill(number, wave):
        if wave.step.name == "restart-with-new-token":
            raise Killed

    with pytest.raises(Killed):
        Driver(cluster, new_token="next-s3cret").run(kill)

    [run] = status("-o", "json")["runs"]
    assert run["command"] == f"sudo kubectl k3stoken rotate --apply --take-over {run['run']}"
    assert status("-o", "json", "--kubeconfig", other.kubeconfig)["source"] == "api"
    server.stop()
    assert all(words in status() for words in ("Under way", "pending", "no API server answered"))

    server.start()
    assert plugin(*run["command"].split()[3:], "--root", server.root, env=server.env).returncode == 0
    after = status("-o", "json", "--max-age", "1h")
    assert (after["runs"], after["unknown"], after["tokens"][0]["held_by"]) == ([], [], 1)
