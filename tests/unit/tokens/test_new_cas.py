import datetime
import time

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.new_cas import new_ca_files
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.ca_file_names import CA_NAMES
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519
from lab.standin import pki

CLIENT = ["tls/client-ca"]
PEM, PKCS8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8


def test_new_cas_have_the_form_of_k3ss_own():
    files = new_ca_files(CA_NAMES, "rke2", 1_800_000_000.5, None)

    assert len(set(files.values())) == 11
    assert files["tls/service.key"].startswith("-----BEGIN RSA PRIVATE KEY-----")
    assert files["tls/etcd/peer-ca.key"].startswith("-----BEGIN EC PRIVATE KEY-----")
    ca = x509.load_pem_x509_certificate(files["tls/client-ca.crt"].encode())
    ca.verify_directly_issued_by(ca)
    assert ca.subject.rfc4514_string() == "CN=rke2-client-ca@1800000000"
    assert ca.not_valid_after_utc - ca.not_valid_before_utc == datetime.timedelta(days=3650)
    assert [type(each.value) for each in ca.extensions] == [
        x509.KeyUsage,
        x509.BasicConstraints,
        x509.SubjectKeyIdentifier,
    ]


@pytest.fixture
def folder(tmp_path):
    pki.save(tmp_path / "client-ca", pki.issue("client-ca", pki.issue("root", ca=True), ca=True))
    return tmp_path


def edit(path, change):
    path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: b"Bag\n" + text.strip(),
    ],
)
def test_an_owners_cas_are_taken_whatever_an_editor_did_around_them(folder, change):
    plain = new_ca_files(CLIENT, "k3s", time.time(), str(folder))
    for file in folder.iterdir():
        edit(file, change)

    assert new_ca_files(CLIENT, "k3s", time.time(), str(folder)) == plain
    assert plain["tls/client-ca.crt"].count("BEGIN CERTIFICATE") == 2


def encrypted(text):
    key = serialization.load_pem_private_key(text, None)
    return key.private_bytes(PEM, PKCS8, serialization.BestAvailableEncryption(b"phrase"))


def of_another_kind(_):
    return ed25519.Ed25519PrivateKey.generate().private_bytes(PEM, PKCS8, serialization.NoEncryption())


def reversed_chain(text):
    return b"".join(each.public_bytes(PEM) for each in x509.load_pem_x509_certificates(text)[::-1])


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("client-ca.key", encrypted, "is encrypted"),
        ("client-ca.key", lambda text: text[:90], "not a PEM key"),
        ("client-ca.key", of_another_kind, "not an RSA or EC key"),
        ("client-ca.crt", reversed_chain, "of the first certificate"),
        ("client-ca.crt", lambda text: b"", "not whole PEM"),
        ("client-ca.crt", lambda text: text[:-100], "not whole PEM"),
    ],
)
def test_files_that_would_stop_every_server_are_refused(folder, name, change, cause):
    edit(folder / name, change)

    with pytest.raises(K3sTokenError, match=cause):
        new_ca_files(CLIENT, "k3s", time.time(), str(folder))


def test_so_is_a_ca_that_is_missing_expired_or_none(folder):
    with pytest.raises(K3sTokenError, match=r"server-ca\.crt is missing"):
        new_ca_files(CA_NAMES, "k3s", time.time(), str(folder))
    with pytest.raises(K3sTokenError, match="has expired"):
        new_ca_files(CLIENT, "k3s", time.time() + 50 * 365 * 86400, str(folder))
    pki.save(folder / "client-ca", pki.issue("leaf", pki.issue("root", ca=True)))
    with pytest.raises(K3sTokenError, match="not a CA's"):
        new_ca_files(CLIENT, "k3s", time.time(), str(folder))
