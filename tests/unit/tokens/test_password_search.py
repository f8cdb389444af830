import base64
import gzip
import json
import textwrap
import tracemalloc
import urllib.parse

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.password_search import PasswordSearch
from hypothesis import given
from hypothesis import strategies as st
from support.cluster_checks import fingerprint

OLD = "oldoldold1234567890abcdefold"


def folded(content):
    return b"content: !!binary |\n" + textwrap.indent(base64.encodebytes(content).decode(), "    ").encode() + b"a: b\n"


WRAPPINGS = [
    gzip.compress,
    base64.b64encode,
    folded,
    lambda content: b"echo " + base64.b64encode(content).rstrip(b"=") + b"|base64 -d",
    lambda content: json.dumps({"data": "#cloud-config\n" + base64.encodebytes(content).decode()}).encode(),
    lambda content: b'{"source": "data:,%s"}' % urllib.parse.quote(content).encode(),
    lambda content: gzip.compress(b"first member\n") + gzip.compress(base64.b64encode(content)),
]


@given(st.lists(st.sampled_from(WRAPPINGS), max_size=4), st.integers(0, 80))
def test_a_password_is_found_through_any_nesting(wrappings, offset):
    content = b"#" * offset + f"\nK3S_TOKEN=K10{'a' * 64}::server:{OLD}\n".encode()
    for wrap in wrappings:
        content = wrap(content)

    assert PasswordSearch([OLD, "another-password-1"]).search(content) == ([fingerprint(OLD)], True)


@pytest.mark.parametrize(
    ("password", "content", "holds"),
    [
        (OLD, f"token: {OLD}-2", False),
        (OLD, f"token: new{OLD}", False),
        (OLD, f"${{T:-{OLD}}}", True),
        (OLD, f'"a\\n{OLD}\\n"', True),
        (OLD, f"token: {OLD}".encode("utf-16"), True),
        ('a"b<c>d&e-long', '"a\\"b\\u003cc\\u003ed\\u0026e-long"', True),
        ("half%of%a%token", "--token half%%of%%a%%token", True),
        ("12345", "port: 12345", False),
        ("12345", "- name: K3S_TOKEN\n  value: '12345'", True),
        ("12345", base64.b64encode(b"12345\n"), True),
    ],
)
def test_what_counts_as_a_copy(password, content, holds):
    found = PasswordSearch([password]).search(content if isinstance(content, bytes) else content.encode())

    assert found.tokens == [fingerprint(password)] * holds


@pytest.mark.parametrize(
    "text", ["token: '%s'", '{"token":"%s"}', "K3S_TOKEN=%s sh", "'--token' \\\n\t'%s'", f"K10{'a' * 64}::node:%s"]
)
def test_a_token_that_is_not_known_is_guessed_from_how_it_is_written(text):
    content = (text % OLD).encode()

    assert PasswordSearch([], guess=True).search(content).tokens == [fingerprint(OLD)]
    assert PasswordSearch([]).search(content).tokens == []


def test_a_bomb_is_cut_short_in_little_memory_and_hides_no_neighbour():
    bomb = gzip.compress(gzip.compress(bytes(20_000_000)) * 500)
    tracemalloc.start()

    found = PasswordSearch([OLD]).search(bomb, OLD.encode())

    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == ([fingerprint(OLD)], False)
    assert peak < 40_000_000


def test_endless_nesting_is_cut_short_and_broken_gzip_is_passed_over():
    content = OLD.encode()
    for _ in range(30):
        content = gzip.compress(content)

    assert PasswordSearch([OLD]).search(content) == ([], False)
    assert PasswordSearch([OLD]).search(b"\x1f\x8b\x08 broken" * 9) == ([], True)
