import sys

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.ca_hash import ca_hash
from support.data import VECTORS


@pytest.mark.parametrize("has_cryptography", [True, False])
@pytest.mark.parametrize("vector", VECTORS["ca_hashes"], ids=lambda vector: vector["name"])
def test_ca_hash_is_that_of_k3s(vector, has_cryptography, monkeypatch):
    if not has_cryptography:
        monkeypatch.setitem(sys.modules, "cryptography", None)
    if vector["hash"] is None:
        with pytest.raises(InputError, match="no PEM certificate"):
            ca_hash(vector["pem"].encode())
    else:
        assert ca_hash(vector["pem"].encode()) == vector["hash"]


def test_a_cut_certificate_is_refused():
    lines = VECTORS["ca_hashes"][0]["pem"].splitlines()
    with pytest.raises(InputError, match="damaged"):
        ca_hash("\n".join(lines[:3] + lines[-1:]).encode())
