"""Trees shaped like public set-ups, through `node set-token`."""

import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.installers import recognise
from support.cli import cli
from support.data import DATA
from support.node_trees import Link, contents, node_in, plant

TREES = json.loads((DATA / "nodes.json").read_text())
NEW = "newnewnew0987654321fedcbanew"


@pytest.mark.parametrize("tree", TREES, ids=lambda tree: tree["name"])
def test_a_tree_is_rewritten_or_refused_and_its_copies_are_named(tmp_path, tree):
    plant(tmp_path, {**tree["files"], **{path: Link(target) for path, target in tree["links"].items()}})
    before, expect = contents(tmp_path), tree["expect"]

    done = cli("node", "set-token", "--token-file", "-", "--root", tmp_path, stdin=NEW.encode())

    said = (done.out + done.err).replace(str(tmp_path), "")
    assert bool(done.status) == expect.get("refused", False), said
    if done.status:
        assert contents(tmp_path) == before
    else:
        node = node_in(tmp_path)
        assert node.token.token.secret == NEW
        assert [path for path, content in contents(tmp_path).items() if content != before[path]] == [node.token.path]
        said += str(recognise(node))
    assert [name for name in expect.get("names", ()) if name not in said] == []
    assert [name for name in (*expect.get("not_named", ()), "oldoldold", NEW) if name in said] == []
