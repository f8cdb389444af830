import base64

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import TrustError
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens import jws
from support.data import VECTORS

TOKEN = "abcdef.0123456789abcdef"
GOOD = jws.sign("hello", TOKEN)
NONE = base64.urlsafe_b64encode(b'{"alg":"none","kid":"abcdef"}').decode().rstrip("=")


@pytest.mark.parametrize("vector", VECTORS["cluster_info_jws"])
def test_signatures_are_those_of_kubernetes(vector):
    assert jws.sign(vector["content"], vector["token"]) == vector["signature"]
    jws.verify(vector["content"], vector["token"], vector["signature"])


@pytest.mark.parametrize(
    ("content", "signature", "cause"),
    [
        ("hullo", GOOD, "does not match"),
        ("hello", GOOD + "é", "does not match"),
        ("hello", f"{NONE}..", "another algorithm"),
        ("hello", "x", "not a JWS"),
    ],
)
def test_bad_signatures(content, signature, cause):
    with pytest.raises(TrustError, match=cause):
        jws.verify(content, TOKEN, signature)
