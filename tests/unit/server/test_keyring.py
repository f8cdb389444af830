import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts import keyring
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.keyring import Keyring
from support.cluster_checks import fingerprint
from support.frontends import REPO

PATH = "/server/k3stoken/keyring.json"
FORMAT_1 = (REPO / "tests/data/keyring-format-1.json").read_text()
EMPTY = {"generation": 0, "tokens": []}


def opened(root, content=None):
    machine = Machine(str(root))
    if content is not None:
        machine.write(PATH, content.encode())
    return Keyring(machine, PATH)


def test_format_1_opens_whole(tmp_path):
    ring = opened(tmp_path, FORMAT_1)

    assert [(ring.passwords[e["fingerprint"]], e["role"], e["state"]) for e in ring.facts["tokens"]] == [
        ("OLD", "server", "retired"),
        ("NEW", "server", "current"),
        ("test", "agent", "pending"),
    ]
    assert ring.facts["tokens"][0]["snapshots"] == [{"node": "s1", "name": "k3stoken-20261217t100000z-before"}]


def test_saving_keeps_what_the_new_entries_lack(tmp_path):
    ring = opened(tmp_path, FORMAT_1)
    added = keyring.with_states(EMPTY, {("server", fingerprint("next")): "pending"}, "2027-01-01T00:00:00Z")

    assert ring.save(added, {fingerprint("next"): "next"})
    assert not ring.save(added, {})

    assert sorted(opened(tmp_path).passwords.values()) == ["NEW", "OLD", "next", "test"]
    assert (tmp_path / PATH[1:]).stat().st_mode & 0o777 == 0o600


def test_an_entry_is_never_saved_without_its_password(tmp_path):
    with pytest.raises(NodeError, match="did not reach"):
        opened(tmp_path).save(keyring.with_states(EMPTY, {("server", "abc"): "pending"}, "2027-01-01T00:00:00Z"), {})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "damaged"),
        ("[]", "damaged"),
        (FORMAT_1[:200], "damaged"),
        (FORMAT_1.replace('"OLD"', '"OLE"'), "damaged"),
        (FORMAT_1.replace("retired", "gone"), "damaged"),
        (json.dumps({"format": 2}), "has format 2"),
    ],
)
def test_a_keyring_that_we_cannot_read_is_reported_and_kept(tmp_path, content, cause):
    with pytest.raises(NodeError, match=cause):
        opened(tmp_path, content)

    assert (tmp_path / PATH[1:]).read_text() == content


def test_merge_believes_the_later_generation():
    early = keyring.with_states(EMPTY, {("server", "a"): "current", ("server", "b"): "pending"}, "2027-01-01T00:00:00Z")
    late = keyring.with_states(early, {("server", "b"): "current"}, "2020-01-01T00:00:00Z")
    early = keyring.with_snapshot(early, "a", {"node": "s1", "name": "x"})

    merged = keyring.merge([early, late])

    assert merged == keyring.merge([late, early])
    assert [(e["fingerprint"], e["state"], len(e["snapshots"])) for e in merged["tokens"]] == [
        ("a", "retired", 1),
        ("b", "current", 0),
    ]
