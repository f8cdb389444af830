"""The detached HS256 signatures of kube-public/cluster-info. The key is a token's secret half alone."""

from __future__ import annotations

import base64
import hmac
import json

from .._errors import TrustError

_UNTRUSTED = "Do not trust this cluster-info. Publish it again, or check the token."


def sign(content: str, token: str) -> str:
    header = _encode(json.dumps({"alg": "HS256", "kid": token[:6]}, separators=(",", ":")).encode())
    return f"{header}..{_mac(header, content, token)}"


def verify(content: str, token: str, signature: str) -> None:
    try:
        header, payload, mac = signature.split(".")
        fields = json.loads(base64.urlsafe_b64decode(header + "=" * (-len(header) % 4)))
        algorithm, key_id = fields["alg"], fields.get("kid")
    except (ValueError, TypeError, KeyError, RecursionError):
        raise TrustError("The signature is not a JWS", _UNTRUSTED) from None
    if algorithm != "HS256":
        raise TrustError("The signature names another algorithm than HS256", _UNTRUSTED)
    expected = _mac(header, content, token).encode()
    if payload or key_id != token[:6] or not hmac.compare_digest(mac.encode(errors="replace"), expected):
        raise TrustError(f"The signature of {token[:6]} does not match the content", _UNTRUSTED)


def _mac(header: str, content: str, token: str) -> str:
    signed = f"{header}.{_encode(content.encode(errors='replace'))}"
    return _encode(hmac.digest(token[7:].encode(), signed.encode(), "sha256"))


def _encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
