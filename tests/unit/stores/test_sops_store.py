import os
from types import SimpleNamespace

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.sops_store import SopsStore
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.store_interface import Secret
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.vault_file import VaultFile
from support.cluster_checks import fingerprint
from support.frontends import BIN
from support.stores import VAULT, Sops

CA, NEW = "c" * 64, 'a-new-"password'
TOKENS = {"server": Secret(fingerprint(NEW), NEW), "agent": None}
SECRET = "kind: Secret\nstringData:\n  token: old\n"


@pytest.fixture
def sops(monkeypatch):
    made = Sops()
    for name, value in {**made.env, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}.items():
        monkeypatch.setenv(name, value)
    return made


def store(path, name="token"):
    return SopsStore(str(path), {"server": name, "agent": "agent"}, 60, lambda: SimpleNamespace(ca_hash=CA))


def test_the_token_is_pending_then_current_and_the_rest_stays(sops, tmp_path):
    path = sops.write(tmp_path / "s.yaml", f"# Keep me.\ntoken: K10{CA}::server:old\nagent: gone\nlast: 1\n")

    store(path).keep_pending({"server": TOKENS["server"]})
    assert [sops.read(path)[name][76:] for name in ("token", "token_pending")] == ["old", NEW]
    assert store(path).make_current(TOKENS).changed

    assert sops.text(path) == f"# Keep me.\ntoken: K10{CA}::server:{NEW}\nlast: 1\n"
    assert not store(path).make_current(TOKENS).changed


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [("s.yml", "token: old\n", "utf-16"), ("s.json", '{"token": "old"}', "utf-8-sig"), ("s.env", "token=a\n", "utf-8")],
)
def test_a_file_saved_on_windows(sops, tmp_path, name, text, encoding):
    path = sops.write(tmp_path / name, text)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))

    store(path).make_current(TOKENS)

    assert sops.read(path) == {"token": NEW}


def test_a_kubernetes_secret(sops, tmp_path):
    path = sops.write(tmp_path / "s.yaml", SECRET, "--encrypted-regex", "^stringData$")

    with pytest.raises(K3sTokenError, match=r"has no token at its top, but has stringData\.token"):
        store(path).check(TOKENS)
    with pytest.raises(K3sTokenError, match="only under stringData"):
        store(path, "data.token").check(TOKENS)
    store(path, "stringData.token").make_current(TOKENS)

    assert sops.read(path) == {"kind": "Secret", "stringData": {"token": NEW}}


def test_rules_that_would_leave_the_token_in_the_clear_are_refused(sops, tmp_path):
    path = sops.write(tmp_path / "s.yaml", "token: old\n", "--encrypted-regex", "^token$")
    before = path.read_bytes()

    with pytest.raises(K3sTokenError, match="leave token_pending unencrypted"):
        store(path).check(TOKENS)

    assert path.read_bytes() == before


def test_without_the_key_sops_says_why(sops, tmp_path):
    path = Sops().write(tmp_path / "s.yaml", "token: old\n")

    with pytest.raises(K3sTokenError, match=r"ended with status 128: .*master key"):
        store(path).check(TOKENS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "does not exist"), (b"token: old", "not encrypted"), (VAULT.encrypt("a: b"), "k3stoken_vault_file")],
    ids=range(3),
)
def test_another_kind_of_file_is_refused(sops, tmp_path, content, cause):
    if content:
        (tmp_path / "s.yaml").write_bytes(content)

    with pytest.raises(K3sTokenError, match=cause):
        store(tmp_path / "s.yaml").check(TOKENS)


@pytest.mark.parametrize(("name", "text"), [("s.yml", "a: b"), ("s.json", '{"a": "b"}'), ("s.env", "a=b")])
def test_a_sops_file_is_no_vault_file(sops, tmp_path, name, text):
    with pytest.raises(K3sTokenError, match="k3stoken_sops_file"):
        VaultFile(str(sops.write(tmp_path / name, text)), VAULT)
