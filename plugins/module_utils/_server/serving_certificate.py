"""The certificate that servers show on their supervisor's port. They share it, and its key, through a Secret."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import itertools
import json

from .._errors import InputError, NodeError
from .._facts.certificates import CertificateFacts
from .._node.certificate_files import facts_of, without_date
from .._tokens.ca_file_names import SERVER_CA
from .._tokens.certificates import id_of, id_of_issuer, parse_certificates
from .k3s_server import Server

_CACHE, _REGENERATE = "tls/dynamic-cert.json", "tls/dynamic-cert-regenerate"
_NAME, _STATIC = "listener.cattle.io/cn-", "listener.cattle.io/static"


def drop_at_next_start(server: Server) -> None:
    """Otherwise it goes on serving the same certificate, even if an old CA signed that."""
    server.node.machine.write(server.path(_REGENERATE), b"")


def prefer_next_certificate(server: Server) -> None:
    """Of two certificates with the same names, k3s keeps whichever it hears of last. So the next gets one more."""
    drop_at_next_start(server)
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
        cached = json.loads(server.read(_CACHE) or b"")
        known = cached["metadata"].setdefault("annotations", {})
        name = next(each for n in itertools.count(1) if _NAME + (each := f"{n}.k3stoken.invalid") not in known)
        known[_NAME + name] = name
        server.node.machine.write(server.path(_CACHE), json.dumps(cached).encode())


def cached_certificate(server: Server) -> CertificateFacts | None:
    """k3s leaves a certificate alone that the user has marked as static."""
    path = server.path(_CACHE)
    try:
        content = server.read(_CACHE)
        if content is None:
            return None
        is_static = (json.loads(content)["metadata"].get("annotations") or {}).get(_STATIC) == "true"
        return facts_of(
            parse_certificates(_cached(server, "tls.crt") or b"")[0], path, "user" if is_static else "serving"
        )
    except NodeError:
        return without_date(path, "serving", "cannot be read")
    except (InputError, ValueError, KeyError, TypeError, AttributeError):
        return without_date(path, "serving", "is truncated or damaged" if content else "is empty")


def is_static(server: Server) -> bool:
    cached = cached_certificate(server)
    return cached is not None and cached["kind"] == "user"


def remove_cache(server: Server) -> None:
    server.node.machine.remove(server.path(_CACHE))


def key_digest(server: Server) -> str | None:
    key = _cached(server, "tls.key")
    return hashlib.sha256(key).hexdigest() if key else None


def is_old(server: Server, old_key: str | None) -> bool:
    """After a start that has made a new one, k3s can take the old one back from the Secret, or sign its key anew."""
    if server.node.machine.exists(server.path(_REGENERATE)):
        return False
    with contextlib.suppress(InputError):
        ca, own = (
            parse_certificates(pem or b"")[0] for pem in (server.read(f"{SERVER_CA}.crt"), _cached(server, "tls.crt"))
        )
        return id_of_issuer(own) != id_of(ca) or key_digest(server) == old_key
    return False


def _cached(server: Server, name: str) -> bytes | None:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return base64.b64decode(json.loads(server.read(_CACHE) or b"")["data"][name])
    return None
