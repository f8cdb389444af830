"""The bucket that a server sends its snapshots to, reached as k3s reaches it. k3s need not be running."""

from __future__ import annotations

import base64
import configparser
import contextlib
import re
import ssl
import urllib.parse

from .._errors import K3sTokenError, NodeError
from .._node.find_k3s_service import Node
from .._node.syntax.text_with_origin import plain
from .._printable_text import printable
from .._proxy_settings import proxy_from
from .._snapshots.s3_client import BY_HAND, Bucket, Keys, Place
from .k3s_server import Server
from .s3_settings import S3Settings, configured, from_secret

_ADDRESS = re.compile(r"(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?")
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----", re.ASCII)


def bucket_of(server: Server) -> Bucket | None:
    """None unless etcd-s3 is on."""
    node, settings = server.node, configured(server.node)
    if settings is None:
        return None
    if settings.in_secret:
        try:
            settings = from_secret(server, settings.config_secret)
        except K3sTokenError as error:
            raise NodeError(
                f"The bucket's settings are in the Secret {printable(settings.config_secret)}, "
                f"which can be read only while the API is up: {error.cause}",
                f"Put the etcd-s3 settings into this server's configuration, or {BY_HAND}",
            ) from None
    environment = {name: plain(value) for name, value in node.launch.environment.items()}
    place, keys = _place(settings), _keys(node, settings, environment)
    return Bucket(
        place, keys, _tls(node, settings, environment), _proxy(settings, place, environment), settings.timeout
    )


def _unusable(cause: str) -> NodeError:
    return NodeError(cause, f"Correct that, or {BY_HAND}")


def _place(settings: S3Settings) -> Place:
    endpoint = settings.endpoint.removesuffix("/")
    if not _is_address(endpoint):
        raise _unusable("etcd-s3-endpoint is not of the form HOST or HOST:PORT")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{1,61}[A-Za-z0-9]", settings.bucket) or ".." in settings.bucket:
        raise _unusable("etcd-s3-bucket is not set to the name of a bucket")
    if not re.fullmatch(r"[A-Za-z0-9_-]{0,63}", settings.region):
        raise _unusable("etcd-s3-region is not the name of a region")
    if settings.timeout <= 0:
        raise _unusable("etcd-s3-timeout is not more than 0s")
    lookup = "path" if endpoint.startswith("[") else settings.bucket_lookup_type
    return Place(endpoint, settings.bucket, settings.folder, settings.region, lookup, not settings.insecure)


def _is_address(text: str) -> bool:
    try:
        parts = urllib.parse.urlsplit(f"//{text}")
        return bool(_ADDRESS.fullmatch(text) and parts.port != 0 and str(parts.hostname).encode("idna"))
    except ValueError:
        return False


def _keys(node: Node, settings: S3Settings, environment: dict[str, str]) -> Keys:
    keys = Keys(settings.access_key, settings.secret_key, settings.session_token)
    if not (keys.access and keys.secret):
        keys = _shared_keys(node, environment)
    if not (keys.access and keys.secret):
        raise NodeError(
            "This server has no keys for its bucket, and an instance role or a credential process is not used",
            f"Set etcd-s3-access-key and etcd-s3-secret-key, or {BY_HAND}",
        )
    keys = Keys(keys.access, keys.secret, keys.session.strip())
    if not re.fullmatch(r"[ -~]*", keys.access + keys.session) or not keys.secret.isprintable():
        raise _unusable("A key of the bucket holds a line break or another character that no key has")
    return keys


def _shared_keys(node: Node, environment: dict[str, str]) -> Keys:
    home = environment.get("HOME") or (node.service.user.home if node.service.user else "/root")
    path = node.configuration.absolute(environment.get("AWS_SHARED_CREDENTIALS_FILE") or f"{home}/.aws/credentials")
    lines = (node.machine.read(path) or b"").decode("utf-8-sig", "replace").splitlines()
    profiles = configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes=("#", ";"))
    try:
        profiles.read_file(["[DEFAULT]", *map(str.strip, lines)])
    except configparser.Error:  # It quotes the line.
        raise _unusable(f"{printable(path)} is not a credentials file") from None
    profile = environment.get("AWS_PROFILE") or "default"
    names = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
    return Keys(*(profiles.get(profile, name, fallback="").strip("\"'") for name in names))


def _tls(node: Node, settings: S3Settings, environment: dict[str, str]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= getattr(ssl, "VERIFY_X509_PARTIAL_CHAIN", 0x80000)  # Go trusts an intermediate too.
    if settings.skip_ssl_verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif settings.endpoint_ca:
        for source in filter(None, settings.endpoint_ca.split(" ")):
            _trust(context, _bundle(node, source))
        if not context.cert_store_stats()["x509"]:
            raise _unusable("etcd-s3-endpoint-ca holds no certificate, and names no file with one")
    elif not settings.insecure:
        context.load_default_certs()
        folders = filter(None, environment.get("SSL_CERT_DIR", "").split(":"))
        paths = [f"{folder}/{name}" for folder in folders for name in node.machine.listdir(folder)]
        for path in filter(None, [environment.get("SSL_CERT_FILE"), *paths]):
            with contextlib.suppress(NodeError):
                _trust(context, node.machine.read(node.configuration.absolute(path)) or b"")
    return context


def _bundle(node: Node, source: str) -> bytes:
    try:
        return base64.b64decode(re.sub(r"[\r\n]", "", source), validate=True)
    except ValueError:
        return node.machine.read(node.configuration.absolute(source)) or b""


def _trust(context: ssl.SSLContext, bundle: bytes) -> None:
    for certificate in _CERTIFICATE.findall(bundle.decode("ascii", "ignore")):
        with contextlib.suppress(ssl.SSLError):
            context.load_verify_locations(cadata=certificate)


def _proxy(settings: S3Settings, place: Place, environment: dict[str, str]) -> urllib.parse.SplitResult | None:
    host = urllib.parse.urlsplit(f"//{place.origin()[0]}")
    port = host.port or (443 if place.secure else 80)
    url = settings.proxy or proxy_from(environment, str(host.hostname), port, secure=place.secure)
    if not url or url == "none":
        return None
    with contextlib.suppress(ValueError):
        proxy = urllib.parse.urlsplit(url)
        if proxy.scheme == "http" and _is_address(proxy.netloc.rpartition("@")[2]):
            return proxy
    raise NodeError(
        "The proxy for the bucket is not of the form http://HOST:PORT, and no other kind can be used",
        f"Set etcd-s3-proxy to such a proxy or to none, or {BY_HAND}",
    )
