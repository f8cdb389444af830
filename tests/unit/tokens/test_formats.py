import re

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import InputError
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens import token_formats
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.durations import parse_duration, short_duration
from support.data import VECTORS

HASH = "a1" * 32


@pytest.mark.parametrize("vector", VECTORS["tokens"], ids=lambda vector: ascii(vector["input"][-30:]))
def test_tokens_parse_as_in_k3s(vector):
    if "error" in vector:
        with pytest.raises(InputError, match=vector["error"]):
            token_formats.parse_token(vector["input"])
        return
    token = token_formats.parse_token(vector["input"])
    secret = f"{vector['id']}.{vector['secret']}" if "id" in vector else vector["password"]
    assert (token.secret, token.id, token.ca_hash) == (secret, vector.get("id"), vector["ca_hash"])
    assert (token.username, token.text) == (vector.get("username", ""), vector["input"])


def test_a_token_does_not_show_its_secret():
    assert repr(token_formats.parse_token("test")) == "Token(password, 9f86d081884c)"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("abcdef.0123456789abcdef", "bootstrap"),
        (f"K10{HASH}::abcdef.0123456789abcdef", "bootstrap"),
        (f"K10{HASH}::server:abcdef.0123456789abcdef", "bootstrap"),
        ("K10s3cret", "not a whole token"),
        ("K10server:s3cret", "CA hash"),
        (f"K10{'b2' * 32}::server:s3cret", "CA hash"),
        (f"K10{HASH}::server:K10s3cret", "inside"),
        *((f"s3cret{odd}", "white space or control") for odd in " \n\t\0\x7f\xa0\u200b\udcff"),
    ],
    ids=ascii,
)
def test_bad_new_tokens_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        token_formats.new_password(text, HASH)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize("text", ["a::b", f"K10{HASH}::server:a::b"])
def test_good_new_tokens(text):
    assert token_formats.new_password(text, HASH) == "a::b"


def test_generated_tokens_use_the_whole_alphabet():
    tokens = {token_formats.generate_bootstrap_token() for _ in range(200)}

    assert len(tokens) == 200
    assert all(re.fullmatch(r"[a-z0-9]{6}\.[a-z0-9]{16}", token) for token in tokens)
    assert len(set("".join(tokens))) == 37


@pytest.mark.parametrize("vector", VECTORS["durations"], ids=lambda vector: ascii(vector["input"]))
def test_durations_parse_as_in_go_and_also_in_days(vector):
    expected = 86400 if vector["input"] == "1d" else vector["seconds"]
    if expected is None:
        with pytest.raises(InputError):
            parse_duration(vector["input"])
    else:
        assert parse_duration(vector["input"]) == pytest.approx(expected)


@pytest.mark.parametrize("vector", VECTORS["ttl_column"])
def test_ttl_column(vector):
    assert short_duration(vector["seconds_left"]) == vector["shown"]
