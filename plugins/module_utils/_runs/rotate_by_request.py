"""What `k3s token rotate` does, from anywhere: one request to one server. No node's files are touched."""

from __future__ import annotations

import typing as t

from .._advised_commands import SYNC
from .._cluster.supervisor_client import Supervisor, Verdict, vouched_ca
from .._distribution import Distribution
from .._errors import ClusterError, InputError, RefusedError, UnreachableError
from .._handlers.rotate.datastore_token import describe_answer
from .._tokens.ca_hash import ca_hash
from .._tokens.token_formats import Token, fingerprint, generate_password, k10, new_password

_ATTEMPTS = 3


def rotate_by_request(
    url: str,
    distribution: Distribution,
    token: Token,
    new_token: str | None,
    expected_hash: str | None,
    announce: t.Callable[[str], None],
) -> str:
    """Returns the new fingerprint. A generated token goes to `announce` before it is sent."""
    if token.kind != "password":
        raise InputError("A bootstrap token cannot rotate the server token", "Give the server token.")
    if new_token is not None:
        new_password(new_token, None)
    ca = vouched_ca(url, token.ca_hash or expected_hash)
    password = generate_password() if new_token is None else new_password(new_token, ca_hash(ca))
    supervisor = Supervisor(url, ca, distribution)
    if supervisor.probe_server(token.secret) is not Verdict.ACCEPTED:
        raise RefusedError(
            f"{url} does not accept {token.fingerprint} as its server token, or is too old to rotate it",
            "After a rotation, a server accepts only the old token until it restarts. Check the token and the version.",
        )
    if new_token is None:
        announce(k10(ca_hash(ca), password))
    _put(supervisor, token.secret, password)
    return fingerprint(password)


def _put(supervisor: Supervisor, credential: str, password: str) -> None:
    """The same token can be sent twice without harm, which settles a lost reply."""
    answer = ""
    for __ in range(_ATTEMPTS):
        try:
            response = supervisor.put_token(credential, password)
        except UnreachableError as error:
            answer = f"no reply came ({error.cause})"
            continue
        if response.status == 200:
            return
        answer = describe_answer(response)
        break
    raise ClusterError(
        f"The rotation may be half done: {answer}",
        f"Keep both tokens and restart no server. To settle it, run: {SYNC}",
    )
