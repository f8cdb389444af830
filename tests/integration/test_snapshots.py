"""Which token opens a snapshot."""

import bz2
import gzip
import io
import json
import lzma
import random
import shutil
import struct
import tarfile
import zipfile

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._snapshots import read_snapshot
from lab.standin.stores import SqliteStore
from support.cli import cli
from support.cluster_checks import fingerprint, keyring_of
from support.datastores import etcd_store, fill, rotate
from support.frontends import REPO
from support.plan_driver import Driver

pytestmark = pytest.mark.xdist_group("snapshots")

OLD, NEW = fingerprint("OLD"), fingerprint("NEW")
# Datastores of a real k3s. They are not part of the project.
RECORDED = REPO.parent / "shared/recorded/snapshots"


@pytest.fixture(scope="module")
def made(shared_lab):
    folder = shared_lab.directory
    with etcd_store(shared_lab) as store:
        fill(store, filler=0)
        store.save(folder / "small")
        fill(store)
        store.save(folder / "before")
        rotate(store)
        store.save(folder / "after")
    store = SqliteStore(folder / "live.db")
    fill(store, filler=30)
    rotate(store)
    for ending in ("", "-wal"):
        shutil.copy(folder / f"live.db{ending}", folder / f"state.db{ending}")
    store._database.execute("VACUUM INTO ?", [str(folder / "plain.db")])
    with zipfile.ZipFile(folder / "after.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(folder / "after", "../after")
    return folder


def assert_answers(path, live, superseded):
    for password in ("OLD", "NEW"):
        done = cli("snapshot", path, "--token-file", "-", "-o", "json", stdin=f"K10::server:{password}\n".encode())
        answer, opens = json.loads(done.out), fingerprint(password) == live
        assert (answer["fingerprint"], answer["superseded"], answer["opens"], done.status) == (
            live,
            superseded,
            opens,
            int(not opens),
        )


@pytest.mark.parametrize(
    ("name", "live", "superseded"),
    [
        ("small", OLD, []),
        ("before", OLD, []),
        *((name, NEW, [OLD]) for name in ("after", "after.zip", "state.db", "plain.db")),
    ],
)
def test_snapshots_of_our_own(made, name, live, superseded):
    before = {path: path.stat().st_mtime_ns for path in made.glob("state.db*")}

    assert_answers(made / name, live, superseded)

    assert {path: path.stat().st_mtime_ns for path in made.glob("state.db*")} == before


@pytest.mark.skipif(not RECORDED.exists(), reason="the recorded snapshots are not beside this checkout")
@pytest.mark.parametrize(
    ("name", "live", "superseded"),
    [("etcd-before-rotation", OLD, []), ("etcd-after-rotation", NEW, [OLD]), ("sqlite-after-rotation.db", NEW, [OLD])],
)
def test_recorded_snapshots(name, live, superseded):
    assert_answers(RECORDED / f"{name}.zip", live, superseded)


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize(
    "litter", ["a/.DS_Store", "a/._snapshot", "Thumbs.db", "a\\desktop.ini", "a\\", ".metadata/snapshot"]
)
def test_what_a_desktop_or_k3s_leaves_beside_a_snapshot_may_be_in_its_zip(made, tmp_path, litter):
    (tmp_path / "file").write_bytes(zipped({"a/snapshot": (made / "small").read_bytes(), litter: b""}))

    assert read_snapshot.read_snapshot(str(tmp_path / "file")).opened_by(["OLD"]) == OLD


def with_a_cycle(content):
    data = bytearray(content[:-32])
    for at in range(0, len(data), 4096):
        if struct.unpack_from("<QH", data, at) == (at // 4096, 1):
            struct.pack_into("<Q", data, at + 24, at // 4096)
    return data


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("after", lambda data: data[: len(data) // 2], "cut short"),
        ("after", lambda data: data[:-5], "cut short"),
        ("after", lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        ("after", with_a_cycle, "cycle"),
        ("after", lambda data: b"", "neither an etcd snapshot"),
        ("small", gzip.compress, "packed with gzip. Unpack it"),
        ("small", bz2.compress, "packed with bzip2"),
        ("small", lzma.compress, "packed with xz"),
        ("small", lambda data: tarfile.TarInfo("snapshot").tobuf() + data, "packed with tar"),
        ("after.zip", lambda data: zipped({"inner.zip": data}), "packed with zip"),
        ("small", lambda data: data.decode("latin-1").encode("utf-16"), "saved as text"),
        ("plain.db", lambda data: b"\xef\xbb\xbf" + data, "saved as text"),
        ("small", lambda data: zipped({"one": data, "two": data}), "exactly one datastore"),
        ("after.zip", lambda data: data[:-100], "zip cannot be unpacked"),
        ("plain.db", lambda data: data[: len(data) // 2], "malformed"),
    ],
)
def test_damage_is_refused(made, tmp_path, name, spoil, cause):
    (tmp_path / "file").write_bytes(spoil((made / name).read_bytes()))

    done = cli("snapshot", tmp_path / "file")

    assert (done.status, done.out) == (1, "")
    assert cause in done.err


def test_a_zip_past_the_limit_is_not_unpacked(made, monkeypatch):
    monkeypatch.setattr(read_snapshot, "UNPACKED_LIMIT", 4096)

    assert "past the limit" in cli("snapshot", made / "after.zip").err


@pytest.mark.parametrize("name", ["small", "after", "after.zip", "plain.db"])
def test_fuzzed_files_raise_only_our_own_errors(made, tmp_path, name):
    original, draw, refused = (made / name).read_bytes(), random.Random(name), 0
    for _ in range(60 if name == "after" else 150):
        data = bytearray(original[: len(original) // 512 * 512 if name != "after.zip" else None])
        for _ in range(draw.randint(1, 20)):
            # Headers and element tables, where a wrong byte matters most.
            at = (
                draw.randrange(0, len(data), 4096) + draw.randrange(100)
                if draw.random() < 0.9
                else -draw.randrange(1, 100)
            )
            data[min(at, len(data) - 1)] = draw.choice([0, 1, 2, 255, draw.randrange(256)])
        (tmp_path / "file").write_bytes(data)
        try:
            read_snapshot.read_snapshot(str(tmp_path / "file")).opened_by(["OLD", "NEW"])
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("datastore", ["etcd", "sqlite"])
def test_the_keyring_opens_an_old_snapshot_and_prune_keeps_what_it_needs(lab, datastore):
    cluster = lab.cluster(["config"], datastore=datastore)
    server, old = cluster["s1"], fingerprint(cluster.token)
    Driver(cluster, new_token="next-s3cret").run()
    [before] = server.path(f"{server.server_dir}/db/snapshots").glob("*-before*")

    def on_server(*arguments):
        return cli(*arguments, "--root", server.root)

    shown = on_server("snapshot", before).out
    assert f"fingerprint:  {old}\nsuperseded:   <none>\nopens:        True\n" in shown
    assert f"kubectl k3stoken restore -i INVENTORY --snapshot-src={before}\n" in shown
    assert on_server("keyring", "show", old, "--reveal").out == f"{cluster.token}\n"
    for text in (shown, on_server("keyring", "list").out, on_server("keyring", "show", old, "-o", "json").out):
        assert old in text
        assert cluster.token not in text

    assert f"{old} kept: " in on_server("keyring", "prune").out
    before.write_bytes(b"junk")
    assert "unknown which token" in on_server("keyring", "prune").err
    before.unlink()
    assert "too recently" in on_server("keyring", "prune", "--older-than", "1d").out
    assert "a remote one may need" in on_server("keyring", "prune", "--dry-run").err
    assert len(keyring_of(server)["tokens"]) == 2
    on_server("keyring", "prune")
    assert [entry["password"] for entry in keyring_of(server)["tokens"]] == ["next-s3cret"]
