"""From a user's options to the plan of a revocation. This is where its tokens and CAs are made."""

from __future__ import annotations

import hashlib
import json
import re

from .._errors import InputError
from .._facts.fleet import Fleet
from .._facts.revocations import is_unfinished
from .._facts.steps import NEW_AUTHORITIES
from .._plans.inquiry import Inquiry
from .._plans.plan import Plan
from .._plans.revoke.request import Fresh, Request
from .._plans.revoke.revoke import plan_revoke
from .._tokens.authorities import CLIENT_CA, SERVER_CA
from .._tokens.ca import ca_hash
from .._tokens.certificates import id_of, parse_certificates
from .._tokens.formats import fingerprint, generate_password
from .authorities import new_files
from .holder import Caller
from .prepare_join import minted_for

_NODE_NAME = re.compile(r"[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?")


def node_names(given: list[str]) -> tuple[str, ...]:
    names = sorted({name.strip().lower() for name in given})
    if not all(map(_NODE_NAME.fullmatch, names)):
        raise InputError("k3stoken_revoke_nodes has an item that is no Node's name", "List each name whole, by itself.")
    return tuple(names)


def prepare_revoke(fleet: Fleet, request: Request, caller: Caller, inquiry: Inquiry) -> tuple[Plan, dict[str, str]]:
    """The plan, and the secrets that it needs and no server has."""
    run = caller.begin(server.control["lock"] for server in fleet.servers)
    facts, noted = fleet.servers[0].facts if fleet.servers else None, fleet.revocation
    is_saved = noted is not None and is_unfinished(noted) and noted["stage"] == "replaced"
    folder = None if is_saved else request.ca_folder
    files = new_files(request.replaced, facts["distribution"] if facts else "k3s", run.now, folder)
    digests = {path: hashlib.sha256(text.encode()).hexdigest() for path, text in files.items()}
    bundles = {path: parse_certificates(text.encode()) for path, text in files.items() if path.endswith(".crt")}
    server_ca = files.get(f"{SERVER_CA}.crt")
    token, agent_token = generate_password(), generate_password()
    fresh = Fresh(
        token=fingerprint(token),
        agent_token=fingerprint(agent_token),
        trust={
            "ca_hash": ca_hash(server_ca.encode()) if server_ca else str(fleet.ca_hash),
            "ca_digest": digests.get(f"{SERVER_CA}.crt") or str(facts and facts["ca_digest"]),
            "client_ca": id_of(bundles[f"{CLIENT_CA}.crt"][0]),
        },
        digests=digests,
        key_ids={certificate.key_id.hex() for bundle in bundles.values() for certificate in bundle},
    )
    plan = plan_revoke(fleet, request, fresh, run, inquiry)
    made = {fresh.token: token, fresh.agent_token: agent_token, NEW_AUTHORITIES: json.dumps(files)}
    needed = {name for wave in plan.work for name in wave.needs}
    return plan, {name: secret for name, secret in made.items() if name in needed} | minted_for(plan)
