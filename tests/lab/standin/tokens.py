"""Token grammar, the CA hash, the passwd file and the encryption of bootstrap data."""

import base64
import csv
import hashlib
import io
import os
import re

from .process import Fatal

BOOTSTRAP = r"[a-z0-9]{6}\.[a-z0-9]{16}"


def parse(token):
    """(CA hash, password or None, bootstrap token or None)"""
    if not token:
        raise Fatal("token must not be empty")
    if not token.startswith("K10"):
        token = f"K10::{token}" if re.fullmatch(BOOTSTRAP, token) else f"K10:::{token}"
    parts = token[3:].split("::", 1)
    digest = parts[0] if len(parts) == 2 else ""
    if len(digest) not in (0, 64):
        raise Fatal("invalid token CA hash length")
    if re.fullmatch(BOOTSTRAP, parts[-1]):
        return digest, None, parts[-1]
    credentials = parts[-1].split(":", 1)
    if len(credentials) != 2 or not credentials[1]:
        raise Fatal("invalid token format")
    return digest, credentials[1], None


def normalize(token):
    try:
        password = parse(token)[1]
    except Fatal:
        password = None
    if password is None:
        raise Fatal(
            "failed to normalize server token; must be in format K10<CA-HASH>::<USERNAME>:<PASSWORD> or <PASSWORD>"
        )
    return password


def hash_ca(pem):
    if pem.count(b"BEGIN CERTIFICATE") > 1:
        from cryptography import x509
        from cryptography.hazmat.primitives.serialization import Encoding

        certificate, *others = x509.load_pem_x509_certificates(pem)
        while certificate.issuer != certificate.subject:
            certificate = next(other for other in others if other.subject == certificate.issuer)
        pem = certificate.public_bytes(Encoding.DER)
    return hashlib.sha256(pem).hexdigest()


def storage_key(password):
    return "/bootstrap/" + hashlib.sha256(password.encode()).hexdigest()[:12]


def cipher(password, salt):
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    return AESGCM(hashlib.pbkdf2_hmac("sha1", password.encode(), salt, 4096, 32))


def encrypt(password, plaintext):
    salt, nonce = os.urandom(8).hex().encode(), os.urandom(12)
    return salt + b":" + base64.b64encode(nonce + cipher(password, salt).encrypt(nonce, plaintext, None))


def decrypt(password, value):
    salt, sealed = value.split(b":")
    sealed = base64.b64decode(sealed)
    return cipher(password, salt).decrypt(sealed[:12], sealed[12:], None)


def read_passwd(path):
    return {row[1]: row[0] for row in csv.reader(io.StringIO(path.read_text()))} if path.exists() else {}


def ensure_users(path, program, **passwords):
    """Writes only on a change, and then in no fixed order, as Go's maps do."""
    before = read_passwd(path)
    users = dict(before)
    for user, password in passwords.items():
        wrapped = password.startswith("K10") and f"::{user}:" in password
        users[user] = password.split(f"::{user}:", 1)[1] if wrapped else password
    if users != before:
        groups = {"server": f"{program}:server", "node": f"{program}:agent"}
        rows = [[users[user], user, user, groups[user]] for user in sorted(users, reverse=os.urandom(1)[0] > 127)]
        with path.with_suffix(".tmp").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
        path.with_suffix(".tmp").replace(path)
