"""Each job that release 0.2.0 left half done is finished by one run. `make matrix` runs every recorded stage."""

import os
import shutil
import time

import pytest
from lab.cluster import SECRETS
from support import half_done
from support.cluster_checks import assert_lasts, assert_on_token, keyring_of, server_token
from support.copied_secrets import CopiedSecrets
from support.frontends import playbook
from support.joining import folder_host, inventory_of, voters
from support.manual_reset import take_snapshot
from support.plan_driver import Driver, Killed
from support.processes import commands
from support.restoring import RestoreDriver, assert_whole, mark, marks
from support.revoking import RevokeDriver, StolenCertificates, ca_keys_of

SERVERS = ["flag", "config", "none"]
BAD_FLAG = {"kubelet-arg": ["no-such-flag=1"]}


def stages(job, *sample):
    """The stages of one kind of a job share a cluster."""
    states = half_done.recorded(job)
    cases = [(kind, stage) for kind in states for stage in states[kind]]
    return [
        pytest.param(
            kind, states[kind][stage], id=f"{kind}-{stage}", marks=pytest.mark.xdist_group(f"half-done-{job}-{kind}")
        )
        for kind, stage in (cases if os.environ.get("K3STOKEN_FULL_MATRIX") else [sample])
    ]


@pytest.fixture(scope="module")
def cluster_for(new_lab, tmp_path_factory):
    with half_done.OneCluster(lambda: new_lab(tmp_path_factory.mktemp("lab"))) as kept:
        yield kept.lend


def states_in_keyring(server):
    return {entry["password"]: entry["state"] for entry in keyring_of(server)["tokens"]}


def names_of_stored_files(host):
    return {os.path.basename(path) for path in half_done.stored_files(host)}


def rotate_by_hand(cluster, hosts, values):
    """As far as the recorded hosts had come."""
    first, old = cluster["s1"], values["old token"]
    if hosts["s1"]["datastore"] == ["new token"]:
        assert first.put_token(old, values["new token"]) == 200
        time.sleep(2)  # A restart reads etcd's file, which etcd writes a moment after it has answered.
    for host in cluster.hosts:
        facts = hosts[host.name]
        if facts["configured"].startswith("new"):
            host.set_token(values[facts["configured"]])
        if facts.get("configured for agents") == "new agent token":
            config = host.read(host.config_file)
            host.write(host.config_file, config.replace(values["old agent token"], values["new agent token"]))
    for server in cluster.servers:
        accepted = hosts[server.name]["accepts from agents"]
        if {"new token", "new agent token"}.intersection(accepted):
            server.restart()
        if "new agent token" in accepted:  # Only a PUT saves an edited agent token to the datastore.
            assert server.put_token(old, old) == 200


@pytest.mark.parametrize(("goal", "recorded"), stages("rotation", "agent", "one server left to restart"))
def test_one_rerun_finishes_a_recorded_rotation(cluster_for, goal, recorded):
    agent_token = "old-workers" if goal == "agent" else None
    with cluster_for(("rotation", goal), lambda lab: lab.cluster(SERVERS, ["env"], agent_token=agent_token)) as cluster:
        agent, token = cluster["a1"], server_token(cluster["s1"])
        old, new = agent.configured_token().rpartition(":")[2], f"new-{os.urandom(4).hex()}"
        name, agent_pid = {"server": "token", "agent": "agent token"}[goal], agent.pid()
        values = {"old token": token, f"old {name}": old, f"new {name}": new, "pid of a1": str(agent_pid)}
        rotate_by_hand(cluster, recorded["hosts"], values)
        state = half_done.replay(cluster, recorded, values)
        run = half_done.killed_run(state)
        assert run in Driver(cluster, goal=goal).plan.refusals[0]

        # Until the keyring has it, and once it is current, the token is no longer the run's own to find.
        is_pending = any('"pending"' in text for text, _ in half_done.files_of(state, "s1").values())
        Driver(cluster, goal=goal, take_over=run, new_token=None if is_pending else new).run()

        assert agent.configured_token().endswith(new)
        assert agent.pid() != agent_pid or not is_pending
        assert not names_of_stored_files(agent)
        for server in cluster.servers:
            assert states_in_keyring(server) == {token: "current", old: "retired", new: "current"}
            assert names_of_stored_files(server) == {"keyring.json", "node-tokens.json"}
        assert_lasts(cluster, *((new, old) if goal == "server" else (token, new)))
        assert all(server.accepts_node(new) and not server.accepts_node(old) for server in cluster.servers)


def start_by_hand(cluster, host, state):
    """A server that is being undone gets the file that holds it back only once it votes."""
    facts = state["hosts"][host.name]
    for path, (text, mode) in half_done.files_of(state, host.name).items():
        if "leaving" not in path:
            host.write(path, text, mode)
    if facts["enabled"]:
        host.systemctl("enable", host.service)
        host.start(wait=False)
    if facts.get("db"):
        host.wait_for(lambda: len(voters(cluster["s1"])) == 2, "does not vote")


@pytest.mark.parametrize(("role", "recorded"), stages("join", "server", "start noted"))
def test_one_rerun_finishes_a_recorded_join(lab, role, recorded):
    cluster, fails = lab.cluster(["config"]), "no-such-flag" in str(recorded["files"])
    first, host = cluster["s1"], folder_host(cluster, role, BAD_FLAG if fails else {})
    values = half_done.join_values(cluster)
    state = half_done.substituted(recorded, values)
    for name in state["snapshots"]:
        take_snapshot(first, name)
    for secret in state["secrets"]:
        assert cluster.api("POST", SECRETS, secret)[0] == 201
    start_by_hand(cluster, host, state)
    if state["hosts"][host.name]["enabled"] and not fails:
        cluster.wait_alive(host)
    half_done.replay(cluster, recorded, values)

    # Only the playbook plans a join.
    rerun = playbook("join", inventory_of(cluster), k3stoken_take_over=half_done.killed_run(state))

    if fails:
        rerun.failed("no-such-flag", "taken out again")
        assert len(first.members()) == 1
        assert host.name not in cluster.nodes()
        assert not commands(host)
        assert host.files().keys() <= {"/etc/rancher/node/password"}
    else:
        rerun.succeeded()
        cluster.wait_alive(*cluster.hosts)
        assert half_done.facts_of(cluster, values)[host.name]["enabled"]
    assert voters(first) == (["s1", "s2"] if role == "server" and not fails else ["s1"])
    assert not cluster.bootstrap_tokens()
    assert not {"lock.json", "join.json"} & (names_of_stored_files(first) | names_of_stored_files(host))


def rotated_since_a_snapshot(lab):
    cluster = lab.cluster(SERVERS, ["env"])
    mark(cluster, "before")
    taken = cluster["s1"].path(take_snapshot(cluster["s1"]))
    cluster.snapshot = taken.rename(taken.with_name("to-restore"))
    Driver(cluster, new_token="new-password").run()
    return cluster


def set_aside_by_hand(server, restore_id):
    """Today's code stops every server before it moves any data. The release did both in one step."""
    folder = server.path(server.server_dir)
    kept = folder / f"db/before-restore-{restore_id}"
    kept.mkdir(0o700)
    (folder / "db/etcd").rename(kept / "etcd")
    for name in ("tls", "cred"):
        shutil.copytree(folder / name, kept / name)
    for name in ("passwd", "ipsec.psk"):
        (folder / "cred" / name).unlink(missing_ok=True)


@pytest.mark.parametrize(("datastore", "recorded"), stages("restore", "etcd", "halted and halting"))
def test_one_rerun_finishes_a_recorded_restore(cluster_for, datastore, recorded):
    with cluster_for(("restore", datastore), rotated_since_a_snapshot) as cluster:
        seed, hosts = cluster["s1"], recorded["hosts"]
        for host in cluster.hosts:  # Or this would be the rerun of the last case's restore.
            for path in half_done.stored_files(host):
                if not path.endswith("keyring.json"):
                    host.path(path).unlink()
        mark(cluster, os.urandom(4).hex())
        before = {"old token": cluster.token, "new token": "new-password", **half_done.cluster_values(cluster)}
        with half_done.killing_at(cluster, recorded["killed"]), pytest.raises(Killed):
            RestoreDriver(cluster, snapshot="to-restore").run()
        values = half_done.restore_values(cluster, cluster.snapshot, before)
        if "etcd" not in hosts["s1"]["db"] and hosts["s2"]["running"]:
            set_aside_by_hand(seed, values["id"])
        state = half_done.replay(cluster, recorded, values)
        is_back = "before-restore" in hosts["s1"]["db"] and hosts["s1"]["running"]
        if is_back:
            mark(cluster, "newer")

        RestoreDriver(cluster, snapshot="to-restore", take_over=half_done.killed_run(state)).run()

        assert marks(cluster) == ({"before", "newer"} if is_back else {"before"})  # Never a second reset.
        assert voters(seed) == ["s1", "s2", "s3"]
        assert_whole(cluster, "new-password", cluster.token)
        assert not RestoreDriver(cluster, snapshot="to-restore").plan.waves
        for server in cluster.servers:
            assert "lock.json" not in names_of_stored_files(server)
            assert (
                "id" not in values or server.path(f"{server.server_dir}/db/before-restore-{values['id']}/etcd").exists()
            )


def keeping_keys(driver):
    """The release replaced no key but the CAs' own."""
    plan = driver.plan
    plan.before_agents = [wave for wave in plan.before_agents if wave.step.name != "delete-node-passwords"]
    for step in (wave.step for wave in plan.waves):
        if step.name == "record-revoked-keys":
            step.keys["key_ids"] = []
        elif step.name == "reconnect-agent":
            step.new_keys = step.new_node_password = False
    return driver


@pytest.mark.parametrize(("mode", "recorded"), stages("revocation", "everything", "replaced and begun"))
def test_one_rerun_finishes_a_recorded_revocation(cluster_for, mode, recorded):
    with cluster_for(("revocation", mode), lambda lab: lab.cluster(SERVERS, ["env"], agent_token="workers")) as cluster:
        first, request = cluster["s1"], {"mode": mode, "nodes": ("stolen",)}
        half_done.remove_stored_files(cluster)
        assert cluster.api("POST", "/api/v1/nodes", {"metadata": {"name": "stolen"}})[0] == 201
        cluster.bootstrap_token()
        stolen_certificates, old_cas = StolenCertificates.of_agent(cluster, cluster["a1"]), ca_keys_of(first)
        before = {
            "old token": server_token(first),
            "old agent token": cluster["a1"].configured_token().rpartition(":")[2],
            "CA hash": cluster.ca_hash,
            "old client CA": half_done.client_ca_of(first),
        }
        copied, killed = CopiedSecrets(cluster), keeping_keys(RevokeDriver(cluster, **request))
        with half_done.killing_at(cluster, recorded["killed"]), pytest.raises(Killed):
            killed.run()
        values = half_done.revocation_values(cluster, killed._passwords.values(), before)
        state = half_done.replay(cluster, recorded, values)

        RevokeDriver(cluster, take_over=half_done.killed_run(state), **request).run()

        assert stolen_certificates.statuses() == {401}
        assert "stolen" not in cluster.nodes()
        assert not cluster.bootstrap_tokens()
        cluster.wait_alive(*cluster.hosts)
        assert not [place for place in copied.still_in_use() if mode == "everything" or "/agent/" in place]
        replaced = {name for name, key in ca_keys_of(first).items() if key != old_cas[name]}
        assert replaced == (set(old_cas) if mode == "everything" else {"client-ca"})
        if any(f'"stage": "{stage}"' in file["text"] for file in state["files"] for stage in ("replaced", "done")):
            assert half_done.client_ca_of(first) == values["new client CA"]  # Not a second revocation.
        token = server_token(first)
        assert (token == before["old token"]) == (mode == "clients")
        assert_on_token(cluster, token, before["old token" if mode == "everything" else "old agent token"])
        for server in cluster.servers:
            assert not server.accepts_node(before["old agent token"])
            assert ca_keys_of(server) == ca_keys_of(first)
            assert "pending" not in states_in_keyring(server).values()
            assert names_of_stored_files(server) == {
                "keyring.json",
                "node-tokens.json",
                "revoke.json",
                "revoked-keys.json",
            }
        assert not Driver(cluster, goal="sync").plan.waves
