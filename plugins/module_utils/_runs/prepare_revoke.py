"""From a user's options to the plan of a revocation. This is where its tokens and CAs are made."""

from __future__ import annotations

import hashlib
import json
import re

from .._errors import InputError
from .._facts.fleet import Fleet
from .._facts.revocation_state import is_unfinished
from .._plans.plan import Plan
from .._plans.revoke.plan_revoke import plan_revoke
from .._plans.revoke.request import NewCredentials, RevokeRequest
from .._steps.revoke_steps import NEW_CA_FILES
from .._tokens.ca_file_names import CLIENT_CA, SERVER_CA
from .._tokens.ca_hash import ca_hash
from .._tokens.certificates import id_of, parse_certificates
from .._tokens.token_formats import fingerprint, generate_password
from .new_cas import new_ca_files
from .prepare_join import bootstrap_tokens_for
from .run_owner import RunOwner

_NODE_NAME = re.compile(r"[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?")


def node_names(given: list[str]) -> tuple[str, ...]:
    names = sorted({name.strip().lower() for name in given})
    if not all(map(_NODE_NAME.fullmatch, names)):
        raise InputError("k3stoken_revoke_nodes has an item that is no Node's name", "List each name whole, by itself.")
    return tuple(names)


def prepare_revoke(fleet: Fleet, request: RevokeRequest, owner: RunOwner) -> tuple[Plan, dict[str, str]]:
    """The plan, and the secrets that it needs and no server has."""
    run = owner.begin(fleet.locks.values())
    facts, recorded = fleet.servers[0].facts if fleet.servers else None, fleet.revocation
    is_saved = recorded is not None and is_unfinished(recorded) and recorded["stage"] == "replaced"
    folder = None if is_saved else request.ca_folder
    files = new_ca_files(request.replaced, facts["distribution"] if facts else "k3s", run.now, folder)
    digests = {path: hashlib.sha256(text.encode()).hexdigest() for path, text in files.items()}
    bundles = {path: parse_certificates(text.encode()) for path, text in files.items() if path.endswith(".crt")}
    server_ca = files.get(f"{SERVER_CA}.crt")
    token, agent_token = generate_password(), generate_password()
    new_credentials = NewCredentials(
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
    plan = plan_revoke(fleet, request, new_credentials, run)
    made = {new_credentials.token: token, new_credentials.agent_token: agent_token, NEW_CA_FILES: json.dumps(files)}
    needed = {name for wave in plan.waves for name in wave.needs}
    return plan, {name: secret for name, secret in made.items() if name in needed} | bootstrap_tokens_for(plan)
