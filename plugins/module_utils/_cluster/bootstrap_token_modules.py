"""What the modules k3s_token and k3s_token_info do, from their options to their results."""

from __future__ import annotations

import typing as t

from .._errors import K3sTokenError
from .._tokens.token_formats import k10_bootstrap
from .bootstrap_tokens import BootstrapTokens, Result, token_request_from
from .cluster_identity import UNKNOWN_CA
from .kube.connect import Connection


def ensure_tokens(
    connection: Connection, given: t.Sequence[t.Mapping[str, t.Any]], *, reveal: bool, check: bool
) -> dict[str, t.Any]:
    """After a failure half-way, the result still has the tokens that were made: they are returned only once."""
    requests = [token_request_from(each) for each in given]
    ca_hash = connection.identity.ca_hash if any(request.present for request in requests) else None
    results: list[Result] = []
    report: dict[str, t.Any] = {}
    try:
        results.extend(BootstrapTokens(connection.api, connection.identity).ensure(requests, check=check))
    except K3sTokenError as error:
        report = {"failed": True, "msg": str(error)}
    tokens = []
    for request, result in zip(requests, results):
        token = result.after or result.before
        entry: dict[str, t.Any] = token.describe() if token else {"id": request.id, "name": request.name}
        entry.update(state="present" if result.after else "absent", changed=result.changed)
        if result.after and not request.secret and (not check if result.generated else reveal):
            entry["token"] = k10_bootstrap(ca_hash, result.after.text) if ca_hash else result.after.text
        tokens.append(entry)
    if not ca_hash and any("token" in entry for entry in tokens):
        report["warnings"] = [f"{UNKNOWN_CA}. So the token is returned without its K10 prefix."]
    changed = [result for result in results if result.changed]
    return {**report, "changed": bool(changed), "ca_hash": ca_hash, "tokens": tokens, "diff": list(map(_diff, changed))}


def _diff(result: Result) -> dict[str, t.Any]:
    before, after = (token.describe() if token else {} for token in (result.before, result.after))
    if result.before and result.after and result.before.secret != result.after.secret:
        after["secret"] = "replaced"
    return {"before": before, "after": after}


def list_tokens(connection: Connection, token_id: str | None, name: str | None) -> list[dict[str, t.Any]]:
    tokens = BootstrapTokens(connection.api, connection.identity).all()
    return [token.describe() for token in tokens if token_id in (None, token.id) and name in (None, token.name)]
