"""HTTPS requests, and k3s's way of coming to trust a server."""

import base64
import contextlib
import functools
import http.client
import json
import ssl
import urllib.parse
from pathlib import Path

from . import tokens
from .process import Fatal

NETWORK_ERRORS = (OSError, http.client.HTTPException)
UNKNOWN_AUTHORITY = "tls: failed to verify certificate: x509: certificate signed by unknown authority"


def tls(ca=None, certificate=None):
    """Loading a key is slow and tests poll, so a context is used again for as long as its files are unchanged."""
    files = tuple(certificate or ())
    return _context(ca, files, tuple(Path(file).read_bytes() for file in files))


@functools.lru_cache(64)
def _context(ca, certificate, _contents):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca:
        context.load_verify_locations(cadata=ca.decode())
    else:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if certificate:
        context.load_cert_chain(*certificate)
    return context


def connect(url, context, timeout):
    parts = urllib.parse.urlsplit(url)
    if parts.scheme == "http":
        return http.client.HTTPConnection(parts.hostname, parts.port, timeout=timeout)
    return http.client.HTTPSConnection(parts.hostname, parts.port, timeout=timeout, context=context)


def exchange(connection, method, path, body=None, headers=None):
    payload = body if body is None or isinstance(body, bytes) else json.dumps(body)
    connection.request(method, path, payload, {"Content-Type": "application/json", **(headers or {})})
    response = connection.getresponse()
    return response.status, response.read()


def request(url, context, method, path, body=None, headers=None, timeout=10):
    with contextlib.closing(connect(url, context, timeout)) as connection:
        return exchange(connection, method, path, body, headers)


def in_go_words(error):
    unknown = isinstance(error, ssl.SSLCertVerificationError) and "mismatch" not in error.verify_message
    return UNKNOWN_AUTHORITY if unknown else error


def basic(user, password):
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


def credentials(token, user):
    _, password, bootstrap = tokens.parse(token)
    return {"Authorization": f"Bearer {bootstrap}"} if bootstrap else basic(user, password)


class Access:
    """A server whose CA has been checked against a token. `own_ca` is trusted unless the token names another."""

    def __init__(self, url, token, user, certificate=None, own_ca=None):
        self.url = url
        self.headers = credentials(token, user)
        expected = tokens.parse(token)[0]
        self.ca = own_ca if own_ca and expected in ("", tokens.hash_ca(own_ca)) else self._fetch_ca()
        if expected and expected != tokens.hash_ca(self.ca):
            found = tokens.hash_ca(self.ca)
            raise Fatal(f"token CA hash does not match the Cluster CA certificate hash: {expected} != {found}")
        self.context = tls(self.ca, certificate)

    def _fetch_ca(self):
        try:
            status, ca = request(self.url, tls(), "GET", "/cacerts")
        except NETWORK_ERRORS as error:
            raise Fatal(f"failed to get CA certs: {error}") from None
        if status != 200:
            raise Fatal(f"failed to get CA certs: {status}")
        try:
            request(self.url, tls(ca), "GET", "/cacerts")
        except NETWORK_ERRORS as error:
            raise Fatal(f"CA cert validation failed: {in_go_words(error)}") from None
        return ca

    def send(self, method, path, headers=None, body=None):
        try:
            return request(self.url, self.context, method, path, body, {**self.headers, **(headers or {})}, 15)
        except NETWORK_ERRORS as error:
            raise Fatal(f"{self.url}{path}: {in_go_words(error)}") from None

    def get(self, path):
        status, body = self.send("GET", path)
        if status != 200:
            reason = json.loads(body)["message"] if body else f"{status} {http.client.responses[status]}"
            raise Fatal(f"{self.url}{path}: {reason}")
        return json.loads(body)
