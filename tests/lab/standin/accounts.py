"""Service accounts' tokens. The first key in service.key signs them, and any key in it vouches for them."""

import base64
import contextlib
import json
import time

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from . import pki

ISSUER = "https://kubernetes.default.svc.cluster.local"
SCHEME = (padding.PKCS1v15(), hashes.SHA256())


def issue(keys, namespace, name, expires):
    subject = f"system:serviceaccount:{namespace}:{name}"
    claims = {"aud": [ISSUER], "exp": expires, "iat": int(time.time()), "iss": ISSUER, "sub": subject}
    signed = b".".join(packed(json.dumps(part).encode()) for part in ({"alg": "RS256"}, claims))
    return (signed + b"." + packed(pki.private_keys(keys)[0].sign(signed, *SCHEME))).decode()


def user_of(keys, token):
    if token.count(".") != 2:
        return None
    signed, _, signature = token.rpartition(".")
    for key in pki.private_keys(keys):
        with contextlib.suppress(InvalidSignature, ValueError):
            key.public_key().verify(unpacked(signature), signed.encode(), *SCHEME)
            claims = json.loads(unpacked(signed.partition(".")[2]))
            if claims["exp"] > time.time():
                namespace = claims["sub"].split(":")[2]
                return claims["sub"], ["system:serviceaccounts", f"system:serviceaccounts:{namespace}"]
    return None


def packed(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def unpacked(text):
    return base64.urlsafe_b64decode(text + "==")
