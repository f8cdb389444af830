"""The commands that `snapshot` prints for a restore."""

import json
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest
from support.cli import cli
from support.cluster_checks import fingerprint
from support.datastores import etcd_store, fill
from support.frontends import REPO
from support.node_trees import UNIT, plant, unit
from support.plan_driver import Driver


def restore_commands(file, root, *arguments, **options):
    return json.loads(cli("snapshot", file, "--root", root, "-o", "json", *arguments, **options).out)["restore"]


def run_in_shell(commands, host, stdin=""):
    kubectl = f'kubectl() {{ shift; {shlex.join([sys.executable, str(REPO / "kubectl-k3stoken")])} "$@"; }}'
    host.path("/root").mkdir(exist_ok=True)
    script = "\n".join([kubectl, *commands])
    return subprocess.run(["sh", "-c", script], input=stdin, text=True, capture_output=True, check=False)


@pytest.fixture
def rotated(lab):
    """A stopped sqlite server, and the snapshot from before its rotation."""
    cluster = lab.cluster(["config"], datastore="sqlite")
    server = cluster["s1"]
    Driver(cluster, new_token="next-s3cret").run()
    server.stop()
    [before] = server.path(f"{server.server_dir}/db/snapshots").glob("*-before*")
    return cluster, server, before


def test_a_sqlite_server_starts_on_a_snapshot_from_its_own_folder(rotated):
    cluster, server, before = rotated

    done = run_in_shell(restore_commands(before, server.root), server)
    server.start()

    assert server.accepts_server(cluster.token), done.stderr
    assert cluster.datastore_keys() == [fingerprint(cluster.token)]
    assert before.exists()
    assert server.path("/root/restore-token").stat().st_mode & 0o077 == 0


def test_a_lost_database_is_restored_from_a_zip_with_a_token_from_standard_input(rotated, tmp_path):
    cluster, server, before = rotated
    with zipfile.ZipFile(tmp_path / "it's packed", "w") as archive:
        archive.writestr("__MACOSX/._state.db", "junk")
        archive.write(before, "-old [1]/state.db")
    shutil.rmtree(server.path(f"{server.server_dir}/db"))
    commands = restore_commands(archive.filename, server.root, "--token-file", "-", stdin=cluster.token.encode())

    done = run_in_shell(commands, server, stdin=cluster.token)
    server.start()

    assert server.accepts_server(cluster.token), done.stderr
    assert cluster.datastore_keys() == [fingerprint(cluster.token)]


def test_a_copy_that_fails_leaves_the_datastore_and_the_token(rotated):
    cluster, server, before = rotated
    commands = restore_commands(before, server.root)
    before.unlink()

    done = run_in_shell(commands, server)

    assert done.returncode
    assert cluster.datastore_keys() == [fingerprint("next-s3cret")]
    assert server.configured_token().endswith("next-s3cret")


def test_etcd_is_left_to_the_restore_command(lab, tmp_path):
    with etcd_store(lab) as store:
        fill(store, filler=0)
        file = store.save(tmp_path / "snapshot")
    root = plant(tmp_path / "node", {UNIT: unit("server"), "/token": "OLD"})

    [command] = restore_commands(file, root, "--token-file", root / "token")

    assert command == f"kubectl k3stoken restore -i INVENTORY --snapshot-src={file} --token-file={root}/token"
