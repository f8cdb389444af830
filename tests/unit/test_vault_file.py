import pytest
import yaml
from ansible.parsing.vault import VaultLib, VaultSecret
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._vault import VaultFile

PROD = VaultLib([("prod", VaultSecret(b"two"))])
BOTH = VaultLib([("default", VaultSecret(b"one")), *PROD.secrets])
TEXT = "---\n# Keep me.\nother: '{{ x }}'\ntoken: old  # yearly\nlast: [1]"


def test_an_encrypted_file_keeps_its_text_and_its_password(tmp_path):
    path = tmp_path / "vault.yml"
    path.write_bytes(PROD.encrypt(TEXT, vault_id="prod"))

    assert VaultFile(str(path), BOTH).update({"token_pending": "x"}, check=False)
    assert VaultFile(str(path), BOTH).update({"token": 'n"{{e', "token_pending": None}, check=False)
    assert not VaultFile(str(path), BOTH).update({"token": 'n"{{e', "token_pending": None}, check=False)

    assert path.read_text().startswith("$ANSIBLE_VAULT;1.2;AES256;prod")
    assert PROD.decrypt(path.read_bytes()).decode() == TEXT.replace("old", '!unsafe "n\\"{{e"') + "\n"


def test_a_plain_file_gets_an_encrypted_value(tmp_path):
    path = tmp_path / "vars.yml"
    path.write_text(TEXT)

    for value in ("first", "s3cret"):
        assert VaultFile(str(path), PROD).update({"token": value}, check=False)
    assert not VaultFile(str(path), PROD).update({"token": "s3cret"}, check=False)

    values = yaml.load(path.read_text(), yaml.BaseLoader)
    assert PROD.decrypt(values.pop("token")) == b"s3cret"
    assert values == {"other": "{{ x }}", "last": ["1"]}
    assert "# yearly" in path.read_text()


@pytest.mark.parametrize(
    ("content", "vault", "cause"),
    [
        (PROD.encrypt(TEXT), VaultLib([]), "no vault password"),
        (PROD.encrypt(TEXT), VaultLib(BOTH.secrets[:1]), "No vault password opens"),
        (b"token: &t a\nother: *t", PROD, "anchor"),
        (b"{token: a}", PROD, "each start a line"),
        (b"token: a: b", PROD, "not valid YAML"),
    ],
    ids=range(5),
)
def test_a_file_that_cannot_be_edited_is_left_alone(tmp_path, content, vault, cause):
    (tmp_path / "vars.yml").write_bytes(content)

    with pytest.raises(K3sTokenError, match=cause):
        VaultFile(str(tmp_path / "vars.yml"), vault).update({"token": "new"}, check=False)

    assert (tmp_path / "vars.yml").read_bytes() == content


@pytest.mark.parametrize("after", ["  \n", "\t\r\n", "\n    # indented\n", " # one\n\n  # two\n", ""])
def test_nothing_after_the_old_value_ends_up_in_the_ciphertext(tmp_path, after):
    path = tmp_path / "vars.yml"
    path.write_bytes(f"token: old{after}".encode())

    VaultFile(str(path), PROD).update({"token": "new"}, check=False)

    assert PROD.decrypt(yaml.load(path.read_text(), yaml.BaseLoader)["token"]) == b"new"
    assert path.read_text().count("#") == after.count("#")
