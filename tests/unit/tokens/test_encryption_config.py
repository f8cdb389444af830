import json

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.encryption_config import (
    Key,
    format_keys,
    parse_keys,
)

KEY = {"keys": [{"name": "aescbckey", "secret": "c2VjcmV0"}]}


def config(*providers, resources=("secrets",)):
    return json.dumps({"resources": [{"resources": resources, "providers": providers}]}).encode()


def test_keys_keep_their_order_and_show_no_secret():
    keys = [Key("secretbox", "b", "c2VjcmV0"), Key("secretbox", "c", "Yw=="), Key("aescbc", "a", "YQ==")]

    assert parse_keys(format_keys(keys)) == keys
    assert json.loads(format_keys(keys))["resources"][0]["providers"][-1] == {"identity": {}}
    assert "c2VjcmV0" not in repr(keys)


def test_with_identity_first_nothing_is_encrypted():
    assert parse_keys(config({"identity": {}}, {"aescbc": KEY})) == []


@pytest.mark.parametrize(
    "content",
    [
        *(b"", b"[]", b"null", b"\xff\xfe", b"resources: []", b"[" * 100_000, config(), config({"aescbc": KEY})[:-9]),
        config({"kms": {"name": "vault"}}, {"aescbc": KEY}),
        config({"aescbc": KEY}, resources=("secrets", "configmaps")),
        config({"aescbc": {"keys": [{"name": 1, "secret": "c2VjcmV0"}]}}),
    ],
    ids=lambda content: repr(content[:30]),
)
def test_a_file_that_k3s_did_not_write_is_never_taken_for_its_own(content):
    with pytest.raises(InputError) as raised:
        parse_keys(content)

    assert "c2VjcmV0" not in str(raised.value)
