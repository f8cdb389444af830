"""What `certificate rotate-ca` asks of a server: new CAs go into the datastore, and onto no disk."""

import base64
import datetime
import json

from . import pki
from .bootstrap import AUTHORITIES
from .process import Fatal, log

REPLACEABLE = {*AUTHORITIES, *(f"{name}Key" for name in AUTHORITIES), "ServiceKey"}
# These save only the CAs and what they are sent, and have no path for the files of secrets encryption.
FORGETFUL = {(1, 28, 14), (1, 29, 9), (1, 30, 5), (1, 31, 1)}


def replace_authorities(server, body, *, force):
    old = server.bootstrap.from_disk()
    try:
        given = {name: dated(file) for name, file in json.loads(body).items() if file.get("Content")}
    except (ValueError, AttributeError, TypeError) as error:
        raise Fatal(f"invalid bootstrap data: {error}") from None
    is_forgetful = server.host.build.release in FORGETFUL
    taken = REPLACEABLE | ({"PasswdFile", "IPSECKey"} if is_forgetful else set())
    given = {name: file for name, file in given.items() if name in taken}
    old = {name: file for name, file in old.items() if name in REPLACEABLE or not is_forgetful}
    if problems := "; ".join(objections(contents(old), contents(given))):
        if not force:
            raise Fatal(f"failed to validate new CA certificates and keys: {problems}")
        log("warning", f"Save of CA certificates and keys forced, ignoring validation errors: {problems}")
    server.bootstrap.save(server.store, server.token_or_file(), force=True, files={**old, **given})
    server.serving.share()  # k3s watches that Secret, so it is never a poll behind when it is restarted.
    (server.folder / "tls/dynamic-cert-regenerate").write_bytes(b"")


def dated(file):
    """The sender's date is kept, however old."""
    base64.b64decode(file["Content"], validate=True)
    date = file.get("Timestamp") or datetime.datetime.now(datetime.UTC).isoformat()
    return {"Timestamp": datetime.datetime.fromisoformat(date).isoformat(), "Content": file["Content"]}


def contents(files):
    return {name: base64.b64decode(file["Content"]) for name, file in files.items()}


def objections(old, given):
    new = {**old, **given}
    try:
        for name in AUTHORITIES:
            chain = pki.certificates(new[name])
            if name in given and len(chain) == 1:
                yield f"{name}: new CA bundle contains only a single certificate"
            elif name in given and not pki.is_trusted(chain, pki.certificates(old[name])):
                yield f"{name}: new CA cert cannot be verified using old CA chain"
            if chain[0].public_key() not in public_keys(new[f"{name}Key"])[:1]:
                yield f"{name}Key: new CA cert and key cannot be loaded as X590KeyPair"
        if public_keys(old["ServiceKey"])[0] not in public_keys(new["ServiceKey"]):
            yield "ServiceKey: old ServiceAccount signing key not in new ServiceAccount key list"
    except ValueError as error:
        yield str(error)


def public_keys(pem):
    return [key.public_key() for key in pki.private_keys(pem)]
