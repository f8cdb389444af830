"""The CAs that a server has on its disk."""

from __future__ import annotations

import contextlib
import hashlib
import re

from .._errors import InputError
from .._facts.survey import CaFacts
from .._tokens.ca_file_names import CA_NAMES
from .._tokens.certificates import parse_certificates, subject_names
from .k3s_server import Server


def read_cas(server: Server) -> dict[str, CaFacts]:
    found: dict[str, CaFacts] = {}
    for stem, name in CA_NAMES.items():
        pem = server.read(f"{stem}.crt") or b""
        with contextlib.suppress(InputError):
            first, *chain = parse_certificates(pem)
            own_name = re.fullmatch(rf"{name.format('(?:k3s|rke2)')}-ca@(\d{{1,12}})", subject_names(first)[0])
            found[stem] = {
                "digest": hashlib.sha256(pem).hexdigest(),
                "born": float(own_name[1]) if own_name else first.not_before,  # k3s dates its own an hour back.
                "custom": bool(chain) or not own_name or first.issuer != first.subject,
                "key_ids": [each.key_id.hex() for each in (first, *chain) if each.key_id],
            }
    return found
