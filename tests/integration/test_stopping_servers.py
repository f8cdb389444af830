"""A stopped server has no control plane, and nothing that a step starts can keep the step's lock."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError, RefusedError
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.find_k3s_service import discover
from ansible_collections.k3stoken.fleet.plugins.module_utils._server import save_snapshot, stop_server
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.k3s_server import Server
from lab.standin.containers import Container, containers
from lab.standin.static_pods import IDLE
from support import restoring
from support.frontends import Run, playbook
from support.joining import voters
from support.manual_reset import RESET_DONE, reset
from support.marks import LONG, long
from support.plan_driver import Driver, machine_of
from support.processes import commands, components, control_plane, whole_control_plane
from support.restoring import RestoreDriver, assert_whole, marks, snapshot_between_marks


def server_of(host):
    return Server(discover(machine_of(host)), Clock())


@contextlib.contextmanager
def running(program, *arguments):
    """A Python that has run these statements, and waits."""
    command = [sys.executable, "-c", f"import sys; {program}; print(flush=True); sys.stdin.read()", *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process


@pytest.mark.parametrize("runtime", ["containerd", "another runtime"])
def test_only_this_servers_own_static_pods_are_ended(lab, runtime):
    cluster, other = (lab.cluster(["config"], distribution="rke2", prefix=prefix) for prefix in ("", "other-"))
    server, neighbour = cluster["s1"], other["other-s1"]
    whole_control_plane(server)
    server.stop()  # Or its kubelet would end the pods below, which the API does not know.
    for pod in containers(server) if runtime != "containerd" else ():
        if pod.name != "kube-proxy-s1":
            os.kill(pod.pid("shim"), signal.SIGKILL)
    neighbours = whole_control_plane(neighbour)
    own_file, uid = f"--kubeconfig={server.path(server.server_dir)}/cred/scheduler.kubeconfig", "1234-abcd"
    users_pods = [
        Container.run(server, "kube-system", "second-scheduler", uid, ["kube-scheduler", *IDLE, own_file]),
        Container.run(server, "shop", "etcd-s1", uid, ["etcd", *IDLE, "--data=/srv"], environment={"FILE_HASH": "1"}),
        Container.run(server, "kube-system", "etcd-s1", uid, ["etcd", *IDLE]),
    ]
    proxy = components(server)["kube-proxy"]

    stop_server.stop_server(server_of(server), 20)

    assert all(pod.pid() and pod.pid("shim") for pod in users_pods)
    assert len(commands(server)) == 2 * (len(users_pods) + 1)  # With kube-proxy, and a shim for each.
    assert (proxy in commands(server), server.listens_on(server.api_port)) == (True, False)
    assert [each.name for each in server.path("/var/lib/rancher/rke2/agent/pod-manifests").iterdir()] == [
        "kube-proxy.yaml"
    ]
    assert control_plane(neighbour) == neighbours


@LONG
def test_no_data_moves_on_any_server_while_a_process_has_one_servers_files_open(lab, monkeypatch):
    monkeypatch.setattr(stop_server, "_LONGEST_WAIT", 1)
    cluster = lab.cluster(["config"] * 2, distribution="rke2")
    snapshot, peer = snapshot_between_marks(cluster, cluster["s1"]), cluster["s2"]

    with (
        running("file = open(sys.argv[1])", peer.path(f"{peer.server_dir}/db/etcd/member/snap/db")) as reader,
        pytest.raises(NodeError, match=rf"python\S* \(process {reader.pid}\) still has the datastore's files open"),
    ):
        RestoreDriver(cluster, snapshot=snapshot).run()

    assert not [each for server in cluster.servers for each in server.path(server.server_dir).glob("db/before-*")]
    RestoreDriver(cluster, snapshot=snapshot).run()
    assert (marks(cluster), voters(cluster["s1"])) == ({"before"}, ["s1", "s2"])


def test_a_process_of_this_server_that_keeps_a_port_is_named_and_a_strangers_is_not(lab, monkeypatch):
    monkeypatch.setattr(stop_server, "_LONGEST_WAIT", 0)
    server = lab.cluster(["config"], datastore="sqlite")["s1"]
    server.stop()
    listening = f"import socket; listener = socket.create_server(('127.0.0.1', {server.api_port}))"

    with running(listening):
        assert stop_server.stop_server(server_of(server), 20) == []
    with (
        running(listening, f"--client-ca-file={server.path(server.server_dir)}/tls/client-ca.crt") as own,
        pytest.raises(NodeError, match=rf"\(process {own.pid}\) still listens on port {server.api_port}"),
    ):
        stop_server.stop_server(server_of(server), 20)


@LONG
def test_an_api_server_that_has_not_restarted_fails_the_run_and_is_ended_by_the_rerun(lab, monkeypatch):
    roles = [{"layout": "config", "config": role} for role in ({"disable-apiserver": True}, {"disable-etcd": True})]
    cluster = lab.cluster(roles, distribution="rke2")
    snapshot, before = snapshot_between_marks(cluster, cluster["s1"]), components(cluster["s2"])["kube-apiserver"]

    with monkeypatch.context() as patch:  # As an earlier release did.
        patch.setattr(stop_server, "CONTROL_PLANE", ["etcd"])
        patch.setattr(stop_server, "listeners", lambda ports: [])
        patch.setattr(restoring, "TIMEOUTS", Timeouts(timeout=25, settle=0.5))
        with pytest.raises(NodeError, match=rf"\(process {before}\), has not restarted"):
            RestoreDriver(cluster, snapshot=snapshot).run()
    RestoreDriver(cluster, snapshot=snapshot).run()

    assert (components(cluster["s2"])["kube-apiserver"] != before, marks(cluster)) == (True, {"before"})


@LONG
def test_sync_ends_the_control_plane_of_a_peer_after_a_reset_by_hand(lab):
    cluster = lab.cluster(["config"] * 2, distribution="rke2")
    first, peer = cluster.servers
    snapshot, before = snapshot_between_marks(cluster, first), whole_control_plane(peer)
    for server in cluster.servers:
        server.stop()
    assert RESET_DONE in reset(first, snapshot)[1]
    first.start()

    def look(_, wave):
        if wave and wave.step.name == "move-datastore-aside":
            seen.append(control_plane(peer))

    seen = []
    Driver(cluster, goal="sync").run(look)

    assert seen == [{}]
    assert not set(whole_control_plane(peer).values()) & set(before.values())
    assert (marks(cluster), voters(first)) == ({"before"}, ["s1", "s2"])


@pytest.mark.parametrize("distribution", ["k3s", long("rke2")])
def test_a_reset_that_outlives_its_killed_step_holds_no_lock_and_is_ended_by_the_rerun(lab, distribution):
    cluster = lab.cluster(["config"], distribution=distribution)
    server = cluster["s1"]
    asked = {"k3stoken_snapshot": snapshot_between_marks(cluster, server), "k3stoken_confirm": True}
    server.fault("reset-slow", seconds=300, times=1)
    first = Run("k3stoken.fleet.restore", cluster.inventory, variables=asked)
    server.wait_for(lambda: '"times": 0' in server.read("/var/lib/lab-faults.json"), "is not being reset")
    [orphan] = (pid for pid, command in commands(server).items() if command.startswith("k3s"))
    first.kill(sparing=orphan)

    with server_of(server).lock.alone(1):
        assert orphan in commands(server)
    playbook("restore", cluster.inventory, **asked).succeeded()

    assert orphan not in commands(server)
    assert marks(cluster) == {"before"}
    assert_whole(cluster, cluster.token, "any other")


@pytest.fixture(scope="module")
def sqlite_server(shared_lab):
    return shared_lab.cluster(["config"], datastore="sqlite")["s1"]


@pytest.mark.xdist_group("locks")
@pytest.mark.parametrize("folder", ["k3stoken", "."], ids=["this release", "an earlier release"])
def test_a_wait_for_another_step_ends_with_its_name_and_process_id(sqlite_server, folder):
    locked = sqlite_server.path(f"{sqlite_server.server_dir}/{folder}")
    locked.mkdir(exist_ok=True)

    with (
        running("import fcntl, os; fcntl.flock(os.open(sys.argv[1], 0), fcntl.LOCK_EX)", locked) as step,
        pytest.raises(RefusedError, match=rf"For 0.5 s, python\S* \(process {step.pid}\) has held the lock"),
        server_of(sqlite_server).lock.alone(0.5),
    ):
        pass


@pytest.mark.xdist_group("locks")
def test_a_program_that_a_step_starts_never_gets_its_locks(sqlite_server):
    with contextlib.ExitStack() as later:
        with server_of(sqlite_server).lock.alone(1):
            later.enter_context(subprocess.Popen(["cat"], stdin=subprocess.PIPE, close_fds=False))

        for folder in ("k3stoken", "."):
            descriptor = os.open(sqlite_server.path(f"{sqlite_server.server_dir}/{folder}"), os.O_RDONLY)
            later.callback(os.close, descriptor)
            assert fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB) is None


@pytest.mark.xdist_group("locks")
def test_a_snapshot_of_a_locked_sqlite_datastore_names_the_process(sqlite_server, monkeypatch):
    monkeypatch.setattr(save_snapshot, "_LOCK_TIMEOUT", 0)
    sqlite_server.stop()
    locking = "import sqlite3; db = sqlite3.connect(sys.argv[1])"
    locking += "; db.executescript('PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE')"

    with (
        running(locking, sqlite_server.path(f"{sqlite_server.server_dir}/db/state.db")) as other,
        pytest.raises(NodeError, match=rf"has been locked.*\(process {other.pid}\)"),
    ):
        save_snapshot.take_snapshot(server_of(sqlite_server), "locked", "")
