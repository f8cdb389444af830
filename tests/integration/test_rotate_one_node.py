"""Rotation with no fleet: one module task, and the plugin without an inventory."""

import copy
import re

import pytest
from support.cluster_checks import assert_lasts, fingerprint, server_token, state_of
from support.examples import module_examples, on_folder_host
from support.frontends import plugin, tasks

NEW = "new-s3cret-77e0"


@pytest.fixture
def lone(lab):
    return lab.cluster(servers=["flag"], agents=["config"], datastore="sqlite")


def rotate_task(**options):
    options = {"root": "{{ k3stoken_root }}", "settle": 0.5, **options}
    return [{"k3stoken.fleet.k3s_token_rotate": options, "register": "result"}]


def test_one_task_rotates_a_lone_server_and_one_its_agent(lone):
    before = state_of(lone)
    check = tasks(lone.inventory, "s1", rotate_task(new_token=NEW), "--check", "--diff").succeeded()
    assert check.result["changed"]
    assert f"+token {fingerprint(NEW)}" in check.output
    assert state_of(lone) == before

    for host in ("s1", "a1"):
        first = tasks(lone.inventory, host, rotate_task(new_token=NEW)).succeeded().result
        assert (first["changed"], first["fingerprint"]) == (True, fingerprint(NEW))
        assert not tasks(lone.inventory, host, rotate_task(new_token=NEW)).succeeded().result["changed"]
    assert lone["a1"].pid() != before["a1"][0]
    assert_lasts(lone, NEW, lone.token)


def test_the_modules_examples(lone):
    given, when_old = module_examples("k3s_token_rotate")
    any_age = copy.deepcopy(when_old)
    any_age["k3stoken.fleet.k3s_token_rotate"]["max_age"] = "0"
    steps = [given, when_old, {**any_age, "register": "result"}, *module_examples("k3s_node_info")]

    run = tasks(lone.inventory, "s1", on_folder_host(steps), vault_k3s_token=NEW).succeeded()

    generated = server_token(lone["s1"])
    assert run.changed == {"s1": 2}
    assert run.result["token"] == f"K10{lone.ca_hash}::server:{generated}"
    assert f"server with token {fingerprint(generated)} from /etc/systemd/system/k3s.service" in run.output


def test_an_agent_keeps_its_token_if_the_new_one_is_refused(lone):
    before = state_of(lone)

    tasks(lone.inventory, "a1", rotate_task(new_token=NEW)).failed("refuses the token")

    assert state_of(lone) == before


def test_plugin_sends_one_request_and_says_what_remains(lone):
    server = lone["s1"]
    pid = server.pid()
    env = {**server.env, "K3S_URL": server.url, "K3S_TOKEN": f"K10{lone.ca_hash}::server:{lone.token}"}

    done = plugin("rotate", env=env)

    assert done.returncode == 0, done.stderr
    assert done.stdout == f"K10{lone.ca_hash}::server:{server_token(server)}\n"
    assert lone.datastore_keys() == [fingerprint(server_token(server))]
    assert "kubectl k3stoken sync -i INVENTORY" in done.stderr
    assert server.pid() == pid


@pytest.mark.parametrize(("token", "cause"), [("K10" + "0" * 64 + "::server:x", "CA hash"), ("wrong", "not accept")])
def test_plugin_makes_no_token_for_a_server_that_is_not_ours(lone, token, cause):
    done = plugin("rotate", "-s", lone["s1"].url, "-t", "-", stdin=token)

    assert (done.returncode, done.stdout) == (1, "")
    assert cause in done.stderr
    assert lone.datastore_keys() == [fingerprint(lone.token)]


def test_plugin_apply_does_one_server_of_many_at_a_time(lab, tmp_path):
    cluster = lab.cluster(servers=["config", "env"], agents=[])
    first, second = cluster.servers

    done = plugin("rotate", "--apply", "--root", first.root, env=first.env)
    assert done.returncode == 0, done.stderr
    assert re.search(r"must now get it too.*s2", done.stderr)
    (tmp_path / "new").write_text(done.stdout)
    done = plugin("rotate", "--apply", "--root", second.root, "--new-token-file", tmp_path / "new", env=second.env)

    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert_lasts(cluster, server_token(first), cluster.token)


def test_plugin_runs_the_playbook_with_a_line_for_each_step(lone):
    done = plugin("rotate", "-i", lone.inventory, "--new-token", "-", stdin="{{" + NEW)

    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(rf"(?m)^s1 +Restart s1: restarted, accepts {fingerprint('{{' + NEW)}$", done.stdout)
    assert re.search(r"(?m)^a1 +Update agents, 1 at a time: ", done.stdout)
    assert NEW not in done.stdout + done.stderr
    assert lone["s1"].accepts_node(lone["a1"].configured_token())
