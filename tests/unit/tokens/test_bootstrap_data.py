import base64
import json
import random

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens import aes_gcm, bootstrap_data
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

# What k3s derives from the password `test` and this salt.
SALT, KEY = b"0011223344556677", bytes.fromhex("a7bdfd9dba8ecdcf922f372a31a5c49966666b7107665899fcaae113661d4880")


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 5000])
def test_aes_gcm_agrees_with_the_cryptography_package(size):
    draw = random.Random(size).randbytes
    key, nonce, plaintext = draw(32), draw(12), draw(size)
    sealed = AESGCM(key).encrypt(nonce, plaintext, None)

    assert aes_gcm.decrypt(key, nonce, sealed) == plaintext
    assert aes_gcm.decrypt(key, nonce, bytes([sealed[0] ^ 1]) + sealed[1:]) is None


def test_only_the_right_password_opens_bootstrap_data():
    passwd = b'"a,""b",server,server,k3s:server\npw,node,node,k3s:agent\n'
    entry = {"Timestamp": "1970-01-01T09:01:40.5+09:00", "Content": base64.b64encode(passwd).decode()}
    sealed = bytes(12) + AESGCM(KEY).encrypt(bytes(12), json.dumps({"PasswdFile": entry}).encode(), None)
    value = SALT + b":" + base64.b64encode(sealed)

    assert bootstrap_data.decrypt("test", value) == {"cred/passwd": (passwd, 100.5)}
    assert bootstrap_data.decrypt("tess", value) is None
    assert bootstrap_data.decrypt("test", value[:30]) is None
    assert bootstrap_data.parse_passwd(passwd) == {"server": 'a,"b', "node": "pw"}


@pytest.mark.parametrize(
    ("content", "modified", "stops"), [(b"a", 900, False), (b"b", 102.9, False), (b"b", 103, True)]
)
def test_a_file_stops_a_start_if_it_differs_and_is_three_seconds_newer(content, modified, stops):
    assert bootstrap_data.StoredFile(b"a", 100.9).stops_start(content, modified) is stops
