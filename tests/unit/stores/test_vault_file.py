import pytest
import yaml
from ansible.parsing.vault import VaultLib, VaultSecret
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.vars_file_text import TOP
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.vault_file import VaultFile

PROD = VaultLib([("prod", VaultSecret(b"two"))])
BOTH = VaultLib([("default", VaultSecret(b"one")), *PROD.secrets])
TEXT = "---\n# Keep me.\nother: '{{ x }}'\ntoken: old  # yearly\nlast: [1]"


def update(path, vault, values):
    file = VaultFile(str(path), vault)
    draft = file.draft({TOP: values})
    if draft is not None:
        file.save(draft)
    return draft is not None


def test_an_encrypted_file_keeps_its_text_and_its_password(tmp_path):
    path = tmp_path / "vault.yml"
    path.write_bytes(PROD.encrypt(TEXT, vault_id="prod"))

    assert update(path, BOTH, {"token_pending": "x"})
    assert update(path, BOTH, {"token": 'n"{{e', "token_pending": None})
    assert not update(path, BOTH, {"token": 'n"{{e', "token_pending": None})

    assert path.read_text().startswith("$ANSIBLE_VAULT;1.2;AES256;prod")
    assert PROD.decrypt(path.read_bytes()).decode() == TEXT.replace("old", '!unsafe "n\\"{{e"') + "\n"


def test_a_plain_file_gets_an_encrypted_value(tmp_path):
    path = tmp_path / "vars.yml"
    path.write_text(TEXT)

    for value in ("first", "s3cret"):
        assert update(path, PROD, {"token": value})
    assert not update(path, PROD, {"token": "s3cret"})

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
        (b"a: b\n...\n", PROD, "one open YAML document"),
        (b"a: b\n---\nc: d\n", PROD, "one open YAML document"),
        (b"[server]\ns1\n\n[server:vars]\ntoken=a\n", PROD, "INI inventory"),
        (b"s1 token=a\r\n", PROD, "INI inventory"),
        (TEXT.encode("utf-16"), PROD, "UTF-16"),
        ("a: b\n# é\ntoken: a".encode("cp1252"), PROD, "line 2: this is not UTF-8"),
        (PROD.encrypt("# é\ntoken: a".encode("cp1252")), PROD, "line 1: this is not UTF-8"),
        (b"\xef\xbb\xbf" + PROD.encrypt(TEXT), PROD, "byte-order mark"),
        (PROD.encrypt(TEXT).decode().encode("utf-16"), PROD, "UTF-16"),
        (b"# Secrets\n" + PROD.encrypt(TEXT), PROD, "other text around the ciphertext"),
    ],
    ids=range(15),
)
def test_a_file_that_cannot_be_edited_is_left_alone(tmp_path, content, vault, cause):
    (tmp_path / "vars.yml").write_bytes(content)

    with pytest.raises(K3sTokenError, match=cause):
        update(tmp_path / "vars.yml", vault, {"token": "new"})

    assert (tmp_path / "vars.yml").read_bytes() == content


@pytest.mark.parametrize("after", ["  \n", "\t\r\n", "\n    # indented\n", " # one\n\n  # two\n", ""])
def test_nothing_after_the_old_value_ends_up_in_the_ciphertext(tmp_path, after):
    path = tmp_path / "vars.yml"
    path.write_bytes(f"token: old{after}".encode())

    update(path, PROD, {"token": "new"})

    assert PROD.decrypt(yaml.load(path.read_text(), yaml.BaseLoader)["token"]) == b"new"
    assert path.read_text().count("#") == after.count("#")


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("mark", "newline"), [("", "\n"), ("", "\r\n"), ("", "\r"), ("\ufeff", "\r\n")])
def test_a_file_stays_as_its_editor_saved_it(tmp_path, whole, mark, newline):
    path = tmp_path / "vars.yml"
    saved = (mark + "token: old  # é\n# Below.\nlast: 1\n".replace("\n", newline)).encode()
    path.write_bytes(PROD.encrypt(saved).replace(b"\n", newline.encode()) if whole else saved)

    assert update(path, PROD, {"token_pending": "new"})
    assert update(path, PROD, {"token": "new", "token_pending": None})

    text = (PROD.decrypt(path.read_bytes()) if whole else path.read_bytes()).decode()
    values = yaml.load(text, yaml.BaseLoader)
    assert (values["token"] if whole else PROD.decrypt(values["token"]).decode(), list(values)) == (
        "new",
        ["token", "last"],
    )
    assert text.startswith(mark + "token: ")
    assert text.split(newline)[0].endswith("  # é")
    assert text.endswith(f"{newline}# Below.{newline}last: 1{newline}")
    assert not set("\r\n") & set(text.replace(newline, ""))
    assert (b"\r\n" in path.read_bytes()) == (newline == "\r\n")
