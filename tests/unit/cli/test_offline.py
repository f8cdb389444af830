import json
import os
import subprocess
import sys

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.commands import COMMANDS
from support.cli import cli
from support.data import VECTORS
from support.frontends import REPO, plugin

TOKEN = f"K10{'a1' * 32}::server:test"
FIELDS = {"kind": "password", "ca_hash": "a1" * 32, "username": "server", "id": None, "fingerprint": "9f86d081884c"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_token_files_as_editors_save_them(tmp_path, encoding):
    content = f" {TOKEN}\t\r\n\r\n".encode(encoding)
    (tmp_path / "token").write_bytes(content)

    assert json.loads(cli("inspect", "--token-file", tmp_path / "token", "-o", "json").out) == FIELDS
    assert json.loads(cli("inspect", "-", "-ojson", stdin=content).out) == FIELDS


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b" \n", "is empty"), (b"a\nb", "more than one line"), (b"\xe9", "not UTF-8"), (b"a" * 70000, "64 KiB")],
    ids=lambda v: v[:9],
)
def test_bad_token_files(content, cause):
    done = cli("inspect", "-", stdin=content)

    assert (done.status, done.out) == (1, "")
    assert cause in done.err


def test_generate_and_inspect_agree():
    token = cli("generate").out.strip()

    shown = cli("inspect", token).out

    assert f"fingerprint:  {token[:6]}\n" in shown
    assert token[7:] not in shown


def test_ca_hash_prints_the_hash_alone():
    vector = VECTORS["ca_hashes"][4]

    assert cli("ca-hash", "-", stdin=vector["pem"].encode()).out == vector["hash"] + "\n"


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["s3cret"],
        ["inspect"],
        ["inspect", "a", "s3cret"],
        ["inspect", "--tokn=s3cret"],
        ["inspect", "a", "-o", "s3cret"],
        ["rotate", "--apply=s3cret"],
    ],
)
def test_bad_usage_is_status_2_and_repeats_no_argument(arguments):
    done = cli(*arguments)

    assert (done.status, done.out) == (2, "")
    assert "error: " in done.err
    assert "s3cret" not in done.err


def test_a_bare_token_is_not_sent_to_a_server_that_nothing_vouches_for(tmp_path):
    done = cli("rotate", "-s", "https://k3s.example.test:6443", "-t", "s3cret", "--root", tmp_path)

    assert done.status == 1
    assert "the token was not sent" in done.err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_examples(command):
    assert "examples:\n" in plugin(command, "--help").stdout


def test_a_closed_pipe_gives_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)

    done = subprocess.run(
        [sys.executable, REPO / "kubectl-k3stoken", "generate"], stdout=writer, stderr=subprocess.PIPE, check=False
    )

    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
