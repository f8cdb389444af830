import contextlib
import sys
import time

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.https_transport import Endpoint, cluster_context
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.supervisor_client import (
    Supervisor,
    Verdict,
    fetch_ca,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._distribution import K3S
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import (
    ClusterError,
    InputError,
    TrustError,
    UnreachableError,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.token_formats import parse_token
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from lab.standin import pki
from lab.standin.tokens import hash_ca
from support.https_servers import https_server

CA = pki.issue("cluster", ca=True)


@pytest.mark.parametrize(
    ("status", "body", "as_server", "as_node"),
    [
        (405, b"", Verdict.ACCEPTED, Verdict.UNSURE),
        (400, b"", Verdict.ACCEPTED, Verdict.UNSURE),
        (200, b"ok", Verdict.UNSURE, Verdict.ACCEPTED),
        (503, b"runtime core not ready", Verdict.UNSURE, Verdict.ACCEPTED),
        (500, b"runtime core not ready", Verdict.UNSURE, Verdict.ACCEPTED),
        (503, b"starting", Verdict.UNSURE, Verdict.UNSURE),
        (403, b"", Verdict.REFUSED, Verdict.REFUSED),  # With anonymous access on.
        (401, b"", Verdict.REFUSED, Verdict.REFUSED),
    ],
)
def test_probes_trust_only_the_positive_codes(status, body, as_server, as_node):
    with https_server(lambda _: (status, body), CA) as server:
        supervisor = Supervisor(server.url, CA[0], K3S)
        assert supervisor.probe_server("pw") is as_server
        assert supervisor.probe_node(parse_token("K10server:pw")) is as_node
    assert [r.headers["Authorization"] for r in server.requests] == ["Basic c2VydmVyOnB3", "Basic bm9kZTpwdw=="]


def test_a_busy_supervisor_is_asked_again():
    statuses = iter([429, 200])
    with https_server(lambda _: (next(statuses), b""), CA) as server:
        assert Supervisor(server.url, CA[0], K3S).probe_node(parse_token("pw")) is Verdict.ACCEPTED


def test_another_ca_gets_no_credential():
    with https_server(lambda _: (200, CA[0]), CA) as server, pytest.raises(TrustError) as caught:
        fetch_ca(server.url, "0" * 64)
    assert hash_ca(CA[0]) in str(caught.value)
    assert "0" * 64 in str(caught.value)
    with https_server(lambda _: (405, b"")) as stranger, pytest.raises(TrustError, match="not signed"):
        Supervisor(stranger.url, CA[0], K3S).probe_server("pw")
    assert not stranger.requests


@pytest.mark.parametrize("has_cryptography", [True, False])
@pytest.mark.parametrize("trick", ["appended", "forged"])
def test_a_strangers_ca_bundled_with_the_real_root_is_not_trusted(trick, has_cryptography, monkeypatch):
    root = pki.issue("root", ca=True)
    real = pki.issue("cluster", root, ca=True)
    stranger = pki.issue("stranger", ca=True)
    bundle = real[0] + stranger[0]
    if trick == "forged":  # It names the real root as its issuer, and is signed by someone else.
        own, key = x509.load_pem_x509_certificate(stranger[0]), serialization.load_pem_private_key(stranger[1], None)
        issuer = x509.load_pem_x509_certificate(root[0]).subject
        dates = own.not_valid_before_utc.replace(tzinfo=None), own.not_valid_after_utc.replace(tzinfo=None)
        builder = x509.CertificateBuilder(issuer, own.subject, own.public_key(), 1, *dates, list(own.extensions))
        bundle = builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM) + root[0]
        stranger = bundle, stranger[1]
    expected = hash_ca(real[0])
    with (
        https_server(lambda _: (200, real[0]), real) as honest,
        https_server(lambda _: (200, bundle), stranger) as liar,
    ):
        if not has_cryptography:
            monkeypatch.setitem(sys.modules, "cryptography", None)
        assert fetch_ca(honest.url, expected) == real[0]
        with pytest.raises(TrustError):
            fetch_ca(liar.url, expected)


def test_a_name_missing_from_the_certificate():
    with https_server(lambda _: (200, CA[0]), CA, ["other"]) as server, pytest.raises(TrustError, match="tls-san"):
        fetch_ca(server.url, None)


def test_a_server_that_drips_cannot_hold_a_call():
    def drip(request):
        request.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
        with contextlib.suppress(OSError):
            for _ in range(600):
                request.wfile.write(b"x")
                time.sleep(0.05)

    with https_server(drip, CA) as server, pytest.raises(UnreachableError, match=r"no answer in 0\.5 s"):
        Endpoint(server.url, cluster_context(CA[0]), timeout=0.5).request("GET", "/")


@pytest.mark.parametrize(("length", "error"), [(2**40, "larger than the limit of 32 MiB"), (10, "Cannot reach")])
def test_a_reply_that_is_too_long_or_cut_short(length, error):
    with (
        https_server(lambda _: (200, b"x", {"Content-Length": length}), CA) as server,
        pytest.raises(ClusterError, match=error),
    ):
        Endpoint(server.url, cluster_context(CA[0])).request("GET", "/")


@pytest.mark.parametrize(
    "url", ["", "http://127.0.0.1", "https://", "https://127.0.0.1:x", "https://u:s3cret@127.0.0.1", "https://::1:1"]
)
def test_bad_urls(url):
    with pytest.raises(InputError, match="https://HOST:PORT") as caught:
        fetch_ca(url, None)
    assert "s3cret" not in str(caught.value)
