import errno
import os
import tempfile

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.rewrite_token import set_token
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cluster_checks import fingerprint
from support.data import LAYOUTS
from support.node_trees import CONFIG, ENV, UNIT, Link, contents, layout_files, node_in, unit

K10 = f"K10{'a1' * 32}::server:"
INIT = '#!/sbin/openrc-run\ncommand=/usr/bin/k3s\ncommand_args="agent %s"\nset -a\n[ -f /e ] && . /e\n'
FORMATS = [
    *({UNIT: unit(f"agent {w} --debug")} for w in ("-t OLD", "'--token' 'OLD'", '--token="OLD"', f"--token={K10}OLD")),
    *({UNIT: unit(more=f"Environment={word} A=b")} for word in ("K3S_TOKEN=OLD", '"K3S_TOKEN=OLD"')),
    *({UNIT: unit(), ENV: f"# é\r\nK3S_TOKEN={word}\r\nA=b"} for word in ("OLD", "'OLD'", '"OLD"', f"'{K10}OLD'")),
    {UNIT: unit("agent -t ${T}"), ENV: "T='OLD'\n"},
    {UNIT: unit("agent $T"), ENV: "T=\"-t 'OLD'\"\n"},
    {UNIT: unit("agent $T", "Environment='T=-t OLD'")},
    *(
        {UNIT: unit(), CONFIG: text}
        for text in (
            "a: b # é\ntoken:   OLD  # note\nc: d\n",
            "\ufefftoken: 'OLD'\r\n",
            '{"token": "OLD", "a": 1}',
            "token: [OLD]\n",
            "token: &t !!str OLD\n",
            "token: |\n  OLD\n\na: b\n",
            f"token: >-\n  {K10}OLD\n",
            "\ufeff# é\ntoken: OLD\n".encode("utf-16-be"),
        )
    ),
    {UNIT: unit("agent --token-file /t"), "/t": " OLD\r\n\n"},
    *({"/etc/init.d/k3s": INIT % word} for word in ("-t OLD", "'--token' 'OLD'", '-t \\"OLD\\"')),
    *({"/etc/init.d/k3s": INIT % "", "/e": f"export K3S_TOKEN={word}\n"} for word in ("OLD", "'OLD'", '"OLD"')),
]
CHARACTERS = st.sampled_from("'\"\\$%`;#{}[]:,&*!|>-?=@~01e.yn") | st.characters(categories=["L", "N", "P", "S"])
PASSWORDS = st.text(CHARACTERS, min_size=1, max_size=12).filter(lambda text: not text.startswith("K10"))


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout["name"])
def test_recorded_layouts_change_only_their_value(tmp_path, layout):
    node = node_in(tmp_path, layout_files(layout))
    expected, source = contents(tmp_path), layout["expect"]["source"]
    written = {"83": "0123", "100000": "1e5", "live%pw": "live%%pw"}.get(
        node.token.token.secret, node.token.token.secret
    )
    user = "node:" if node.token.token.kind == "bootstrap" else ""
    expected[source] = expected[source].replace(written.encode(), f"{user}next-pw".encode())

    assert [change.path for change in set_token(node, "next-pw")] == [source]

    assert contents(tmp_path) == expected
    assert (tmp_path / source[1:]).stat().st_mode & 0o777 == 0o600
    assert set_token(node_in(tmp_path), "next-pw") == []


@pytest.mark.parametrize("files", FORMATS, ids=range(len(FORMATS)))
@settings(max_examples=25)
@given(passwords=st.lists(PASSWORDS, min_size=2, max_size=2))
def test_any_password_reads_back_and_other_bytes_stay(files, passwords):
    with tempfile.TemporaryDirectory() as root:
        node = node_in(root, files)
        before, source, prefix = contents(root), node.token.path, node.token.token.prefix
        encoding = "utf-16-be" if before[source].startswith(b"\xfe\xff") else "utf-8"
        head, tail = before.pop(source).decode(encoding).split("OLD")
        for password in passwords:
            set_token(node, password)
            node = node_in(root)
            after = contents(root)
            text = after.pop(source).decode(encoding)

            assert node.token.token.text == prefix + password
            assert after == before
            assert text.startswith(head)
            assert text.endswith(tail)


def test_shadowed_copies_of_the_old_token_follow_and_others_stay(tmp_path):
    files = {
        UNIT: unit("server --token old"),
        ENV: f"K3S_TOKEN=other\nK3S_TOKEN={K10}old\n",
        CONFIG: "# token: old\ntoken: older\nagent-token: old\n",
        "/etc/rancher/k3s/cluster-token": "old\n",
    }

    set_token(node_in(tmp_path, files), "new", stale=[fingerprint("older")])

    assert {path: content.decode() for path, content in contents(tmp_path).items()} == {
        UNIT: unit("server --token new"),
        ENV: f"K3S_TOKEN=other\nK3S_TOKEN={K10}new\n",
        CONFIG: "# token: old\ntoken: new\nagent-token: old\n",
        "/etc/rancher/k3s/cluster-token": "new\n",
    }


def test_a_value_in_pieces(tmp_path):
    set_token(node_in(tmp_path, {UNIT: unit("agent -t a'b c'\"d\" --debug")}), "new")

    assert contents(tmp_path)[UNIT].decode() == unit("agent -t new''\"\" --debug")


def test_a_symlink_stays_one(tmp_path):
    set_token(node_in(tmp_path, {UNIT: unit(), CONFIG: Link("/srv/c"), "/srv/c": "token: old"}), "new")

    assert (tmp_path / CONFIG[1:]).is_symlink()
    assert (tmp_path / "srv/c").read_text() == "token: new"


@pytest.mark.parametrize(
    "files",
    [
        {UNIT: unit("server"), CONFIG: "token: &t old\nagent-token: *t\n"},
        {UNIT: unit("server --token-file /t --agent-token-file /t"), "/t": "old"},
        {UNIT: unit("agent -t ${A} --node-name ${A}"), ENV: "A=old"},
    ],
)
def test_a_value_that_another_setting_shares_is_refused(tmp_path, files):
    node = node_in(tmp_path, files)
    before = contents(tmp_path)

    with pytest.raises(NodeError, match="share its value"):
        set_token(node, "new")

    assert contents(tmp_path) == before


def test_a_disk_that_fills_up_leaves_every_file_as_it_was(tmp_path, monkeypatch):
    node = node_in(tmp_path, {UNIT: unit("agent --token old"), CONFIG: "token: old"})
    before, room = contents(tmp_path), [True]

    def fsync(_):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(NodeError, match="Free some space"):
        set_token(node, "new")

    assert contents(tmp_path) == before


PIECES = [
    *"'\"\\$%`;#{}[]:,&*!|>-= \t\r\n\0é\ufeff\udcff",
    "${A}",
    "$A",
    "\\\n",
    "\\x",
    "token",
    "K10",
    "if ",
    "fi",
    ". ",
]


@pytest.mark.parametrize("files", FORMATS, ids=range(len(FORMATS)))
@settings(max_examples=40)
@given(data=st.data())
def test_mangled_files_raise_only_our_own_errors(files, data):
    path = data.draw(st.sampled_from(sorted(files)))
    content = files[path] if isinstance(files[path], bytes) else files[path].encode()
    for _ in range(data.draw(st.integers(1, 4))):
        at, cut = data.draw(st.integers(0, len(content))), data.draw(st.integers(0, 3))
        content = (
            content[:at] + data.draw(st.sampled_from(PIECES)).encode(errors="surrogateescape") + content[at + cut :]
        )
    with tempfile.TemporaryDirectory() as root:
        try:
            set_token(node_in(root, {**files, path: content}), "n'e\"w")
        except NodeError:
            assert contents(root)[path] == content
        else:
            assert node_in(root).token.token.secret == "n'e\"w"
