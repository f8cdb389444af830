"""What a status says of a modelled cluster, and of an API."""

import json
import shlex

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._advised_commands import JobCommand
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.fleet_checks import audit_fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.status import StatusRequest, fleet_status
from ansible_collections.k3stoken.fleet.plugins.module_utils._audit.unfinished_runs import Observer
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.fleet import Fleet
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.timestamps import timestamp
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli import status as command
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.flag_parsing import read_line
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.status_text import status_lines
from support.cli import cli
from support.cluster_model import EPOCH, Model
from support.https_servers import https_server
from support.revocation_model import NEW, revoked

DAY = 86400
NOW = EPOCH + 100 * DAY


def status_of(model, only=None, bootstrap=(), hosts="-i hosts.yml", dead=(), max_age=None, surveys=None):
    surveys = {host: facts for host, facts in (surveys or model.surveys()).items() if not only or host in only}
    fleet = Fleet.of(surveys)
    status = fleet_status(
        fleet,
        bootstrap,
        Observer(command.wording_for(fleet, hosts), bool(hosts), dead),
        StatusRequest(NOW, DAY, max_age),
    )
    lines = list(status_lines(status))
    assert max(map(len, lines)) <= 80
    assert len(lines) <= 24
    return {**status, "text": "\n".join(lines)}


def rows(status):
    return [(each["role"], each["fingerprint"], each["state"], each["held_by"]) for each in status["tokens"]]


def test_a_settled_cluster():
    model = Model(agent_token="workers")
    model.agents[0].kind = "bootstrap"

    status = status_of(model)

    assert rows(status) == [("server", "old", "current", 3), ("agent", "workers", "current", 4)]
    assert (status["nodes"], status["runs"]) == ({"total": 5, "ready": 5, "seen": 5}, [])
    assert (status["tokens"][0]["age_seconds"], status["bootstrap_tokens"]["held_by"]) == (100 * DAY, 1)
    assert "100d+     3 of 5" in status["text"]
    assert [status_of(model, max_age=days * DAY)["max_age"]["verdict"] for days in (99, 101)] == ["exceeded", "ok"]


@pytest.mark.parametrize("goal", ["server", "agent"])
def test_wherever_a_run_is_killed_the_command_shown_finishes_it(goal):
    steps = len(list(Model().moves(Model().plan(goal=goal))))
    seen = set()
    for done in range(1, steps):
        model = Model()
        for move in list(model.moves(model.plan(goal=goal)))[:done]:
            move()
        [alive], [dead] = (status_of(model, dead=runs)["runs"] for runs in ((), ["run1"]))
        assert (alive["state"], alive["run"]) == ("under-way", "run1")
        assert alive["command"].startswith(dead["command"])
        assert "run1" in str(read_line(shlex.split(alive["command"])[2:]).options())
        seen.add(dead["state"])

        line = read_line(shlex.split(dead["command"])[2:])
        model.run(goal="sync" if line.command == "sync" else "agent" if line.options().k3stoken_rotate else "server")

        model.assert_settled()
        assert {row[1] for row in rows(status_of(model))} <= {"old", "made1"}
        assert status_of(model)["runs"] == []
    assert seen == {"cut-short", "half-done"}


def test_after_a_rotation_by_hand_the_old_token_still_counts():
    model = Model()
    model.run()
    model.time = NOW
    model.put(model["s1"], "byhand")

    status = status_of(model, max_age=90 * DAY)

    assert rows(status) == [("server", "byhand", "current", 0), ("server", "made1", "outgoing", 5)]
    assert status["max_age"]["verdict"] == "exceeded"
    assert "Do not restart s1, s2, s3" in status["runs"][0]["detail"]
    assert "    kubectl k3stoken sync -i hosts.yml\n" in status["text"]


def test_a_node_that_was_offline_and_then_is_back():
    model = Model()
    model["a2"].reachable = False
    model.run()

    offline = status_of(model)
    model["a2"].reachable, model["a1"].token = True, "typo"
    back = status_of(model, max_age=200 * DAY)

    assert "4+ of 5" in offline["text"]
    assert "could not be reached: a2" in offline["text"]
    assert rows(back)[1:] == [("server", "old", "retired", 1), (None, "typo", "foreign", 1)]
    assert (back["runs"][0]["state"], back["unknown"], back["max_age"]["verdict"]) == ("out-of-step", [], "ok")


def test_one_server_claims_nothing_of_the_others():
    model = Model()

    status = status_of(model, only=["s2"], hosts=None)
    for server in model.servers:
        server.accepts = None
    stopped = status_of(model, only=["s2"], hosts=None, bootstrap=None)

    assert "1+ of 5" in status["text"]
    assert "Without SSH" in status["unknown"][0]
    assert (stopped["nodes"]["total"], stopped["bootstrap_tokens"]) == (None, None)
    assert "1+ of ?" in stopped["text"]


def test_a_datastore_token_that_no_server_holds_has_no_age():
    model = Model()
    model.key = "lost"

    assert status_of(model, max_age=200 * DAY)["max_age"]["verdict"] == "unknown"


def findings_of(surveys):
    found = audit_fleet(Fleet.of(surveys), [], NOW, 365 * DAY)["findings"]
    return {(each["id"], each["host"]) for each in found}


def test_each_ca_is_as_old_as_the_oldest_that_a_server_has():
    surveys = Model().surveys()
    for host, days in (("s1", 2), ("s2", 3), ("s3", 2)):
        for stem, authority in surveys[host]["control"]["cas"].items():
            authority["born"] = NOW - DAY * (days if stem == "tls/client-ca" else 400)

    status = status_of(None, surveys=surveys)

    assert status["authorities"][1] == {"name": "client", "created": timestamp(NOW - 3 * DAY), "age_seconds": 3 * DAY}
    assert "Age of the CAs: client 3d, the others 400d." in status["text"]
    assert status["last_revocation"] is None


@pytest.mark.parametrize("mode", NEW)
def test_a_half_done_revocation_is_named_with_the_command_that_finishes_it(mode):
    surveys = revoked(
        Model(agent_token="workers").surveys(), mode, "replacing", revoked_nodes=["a2"], missed=["s3", "a1"]
    )

    [run] = status_of(None, surveys=surveys)["runs"]

    assert (run["state"], run["detail"][:22]) == ("half-done", "A revocation was begun")
    options = read_line(shlex.split(run["command"])[2:]).options()
    assert run["command"].startswith("kubectl k3stoken revoke -i hosts.yml")
    assert (options.k3stoken_revoke == "everything", options.k3stoken_revoke_nodes) == (mode == "everything", ["a2"])
    assert "revoke -i INVENTORY" in status_of(None, surveys=surveys, hosts="--discover")["runs"][0]["command"]
    assert findings_of(surveys) == {("revocation-half-done", None), ("host-put-out", "a2")}


@pytest.mark.parametrize("mode", NEW)
def test_agents_that_are_cut_off_and_hosts_that_were_revoked(mode):
    surveys = revoked(Model(agent_token="workers").surveys(), mode, revoked_nodes=["a2", "a3"], missed=["a1"])
    surveys["a1"]["token"]["fingerprint"], surveys["a3"] = "ended", None

    status = status_of(None, surveys=surveys)

    assert status["last_revocation"] == {
        "mode": mode,
        "begun": timestamp(EPOCH),
        "state": "done",
        "put_out": ["a2", "a3"],
    }
    assert [(run["detail"], run["command"]) for run in status["runs"]] == [
        ("Cut off by a change of CAs: a1.", "kubectl k3stoken sync -i hosts.yml")
    ]
    assert findings_of(surveys) == {
        ("agent-cut-off", "a1"),
        ("host-put-out", "a2"),
        ("host-put-out", "a3"),
        ("not-audited", "a3"),
    }


def test_a_revocation_that_a_restore_has_undone():
    surveys = Model(agent_token="workers").surveys()
    revoked(surveys, "clients", missed=surveys)

    assert "A restore has undone it" in " ".join(status_of(None, surveys=surveys)["text"].split())
    assert findings_of(surveys) == {("revocation-undone", None)}


def test_bootstrap_tokens_soonest_first():
    def token(number, left, valid=True):
        return {"id": f"{number:06}", "name": "n" * 63, "expires": left and timestamp(NOW + left), "valid": valid}

    tokens = [token(1, None), token(2, -5), token(3, 60, False), token(4, DAY + 1)]
    tokens += [token(number, DAY - number) for number in range(10, 50)]

    status = status_of(Model(), bootstrap=tokens)

    counted = status["bootstrap_tokens"]
    assert [int(each["id"]) for each in counted["expiring"]] == list(range(49, 9, -1))
    assert (counted["total"], counted["never_expire"], counted["unusable"]) == (44, 1, 2)
    assert "and 35 more" in status["text"]


def test_the_api_alone_gives_the_last_snapshots_mark_and_passes_no_max_age(tmp_path):
    def snapshot(token, day, **spec):
        annotations = {"etcd.k3s.cattle.io/snapshot-token-hash": token * 12}
        return {
            "metadata": {"annotations": annotations},
            "spec": spec,
            "status": {"creationTime": timestamp(day * DAY)},
        }

    items = {
        "etcdsnapshotfiles": [snapshot("b", 2), snapshot("a", 1), snapshot("c", 3, s3={"bucket": "b"})],
        "nodes": [{"metadata": {"name": "s1"}}],
    }

    def answer(request):
        if request.path == "/cacerts":
            return 200, server.ca[0]
        found = items.get(request.path.partition("?")[0].rpartition("/")[2])
        return (200, {"metadata": {}, "items": found}) if found else (403, {})

    with https_server(answer) as server:
        (tmp_path / "ca").write_bytes(server.ca[0])
        flags = ["-s", server.url, "--token", "x", "--certificate-authority", tmp_path / "ca", "--root", tmp_path]
        plain, limited = cli("status", *flags), cli("status", *flags, "--max-age", "9999d", "-o", "json")

    status = json.loads(limited.out)
    assert (plain.status, limited.status, status["max_age"]["verdict"]) == (0, 1, "unknown")
    assert status["last_snapshot"] == {"fingerprint": "b" * 12, "taken": "1970-01-03T00:00:00Z"}
    assert (rows(status), status["runs"], status["bootstrap_tokens"]) == ([("server", None, None, None)], None, None)
    assert all(words in plain.out for words in ("? of 1", "Without SSH", "does not list them for this user"))
    assert [each["name"] for each in status["authorities"] if each["created"]] == ["server"]
    assert ", the others ?." in plain.out
    assert cli("status", "--max-age", "-1h").status == 2


@pytest.mark.parametrize(
    ("given", "repeated"),
    [
        (
            "-i 'my hosts' -u ops -K -l s1 -e k3stoken_new_token=s3cret",
            "-i 'my hosts' --ssh-user=ops --ask-become-pass",
        ),
        ("--discover --context prod", "--discover --context=prod"),
        ("--discover -s https://other.test", "--discover --kubeconfig=FILE"),
    ],
)
def test_the_command_names_the_same_cluster_and_no_secret(monkeypatch, given, repeated):
    model = Model()
    model["a1"].token = "typo"
    monkeypatch.setattr(command, "playbook_report", lambda *_: {"surveys": model.surveys(), "bootstrap_tokens": []})

    [run] = json.loads(cli("status", "-o", "json", *shlex.split(given)).out)["runs"]

    assert run["command"] == f"kubectl k3stoken sync {repeated}"
    assert read_line(shlex.split(run["command"])[2:]).options().run


@pytest.mark.parametrize("mode", NEW)
@pytest.mark.parametrize(("stage", "name"), [("done", "revocation-undone"), ("replacing", "revocation-half-done")])
def test_the_audit_advises_the_same_revocation_and_no_weaker_one(mode, stage, name):
    surveys = revoked(Model().surveys(), mode, stage, revoked_nodes=["a2"], missed=["s1", "s2", "s3", "a1"])

    [fix] = [each["fix"] for each in audit_fleet(Fleet.of(surveys), [], NOW, NOW)["findings"] if each["id"] == name]

    variables = {**({"revoke": mode} if mode == "everything" else {}), "revoke_nodes": "a2"}
    assert fix.endswith(f" {JobCommand('revoke', variables)}")
