import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.agent_token import set_agent_token
from support.node_trees import CONFIG, ENV, UNIT, contents, node_in, unit

SERVER = unit("server -t pw")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            {UNIT: unit("server \\\n\t'--agent-token' \\\n\t'old' \\\n\t'-t' 'pw'")},
            {UNIT: unit("server \\\n\t \\\n\t'-t' 'pw'")},
        ),
        ({UNIT: unit('server --agent-token="old" -t pw')}, {UNIT: unit("server  -t pw")}),
        (
            {UNIT: unit("server $A"), ENV: 'A="-t pw --agent-token old"\nB=c\n'},
            {UNIT: unit("server $A"), ENV: 'A="-t pw "\nB=c\n'},
        ),
        (
            {UNIT: SERVER, CONFIG: "# a\nagent-token: >-\n  old\nb: c\n", ENV: "K3S_AGENT_TOKEN='older'\nB=c\n"},
            {UNIT: SERVER, CONFIG: "# a\nb: c\n", ENV: "B=c\n"},
        ),
        ({UNIT: SERVER, CONFIG: "agent-token-file: /t", "/t": "old"}, {UNIT: SERVER, CONFIG: "", "/t": "old"}),
    ],
)
def test_removal_takes_every_mention_and_nothing_else(tmp_path, before, after):
    set_agent_token(node_in(tmp_path, before), None)

    assert contents(tmp_path) == {path: text.encode() for path, text in after.items()}


def test_set_change_and_remove_leave_no_trace(tmp_path):
    node_in(tmp_path, {UNIT: SERVER})
    for password in ('fi"rst', "0123", None):
        assert set_agent_token(node_in(tmp_path), password)
        assert not set_agent_token(node_in(tmp_path), password)
        found = node_in(tmp_path).agent_token
        assert (found and found.token.secret) == password

    assert contents(tmp_path) == {UNIT: SERVER.encode()}


@pytest.mark.parametrize(
    ("files", "password", "cause"),
    [
        (
            {UNIT: unit("server -t pw", "Environment=K3S_AGENT_TOKEN=old HTTP_PROXY=p")},
            None,
            "line 3: .* other settings",
        ),
        ({UNIT: SERVER, CONFIG: '{"agent-token": "old", "a": "b"}'}, None, "line 1: .* other settings"),
        ({UNIT: unit("server -t pw --agent-token=")}, "new", "would hide"),
        ({UNIT: SERVER, CONFIG: "agent-token: K10::server:old"}, "new", "does not name the user"),
    ],
)
def test_refusals(tmp_path, files, password, cause):
    node = node_in(tmp_path, files)
    before = contents(tmp_path)

    with pytest.raises(NodeError, match=cause):
        set_agent_token(node, password)

    assert contents(tmp_path) == before
