"""What a node can find out in seconds, before its service starts to retry for ever."""

from __future__ import annotations

from ..._clock import Clock
from ..._cluster.supervisor_client import Supervisor, Verdict, fetch_ca
from ..._distribution import API_PORT, RKE2, Distribution
from ..._errors import InputError, RefusedError
from ..._facts.membership import node_of
from ..._facts.survey import Member
from ..._tokens.token_formats import Token

_TIMEOUT = 5.0
_NEW_TOKEN_LAG = 5.0


def check_token_form(token: Token, role: str, *, allow_unverified_ca: bool) -> None:
    if role == "server" and token.kind == "bootstrap":
        raise InputError("A bootstrap token joins only agents", "Give a server the server token.")
    if not token.ca_hash and not allow_unverified_ca:
        raise InputError(
            "The token has no CA hash, so nothing would show that the server is yours",
            "Give it in its K10 form, or set allow_unverified_ca.",
        )


def trusted_ca(url: str, token: Token, distribution: Distribution) -> bytes:
    if distribution == RKE2 and url.endswith(f":{API_PORT}"):
        raise InputError(
            f"{url} is RKE2's API, and nodes join through its supervisor", f"Use port {RKE2.supervisor_port}."
        )
    return fetch_ca(url, token.ca_hash, _TIMEOUT)


def check_members(members: list[Member], name: str, own_member: str | None) -> None:
    """As this host sees them. It would vote as soon as it had caught up, whatever else were wrong."""
    for member in (member for member in members if member["name"] != own_member):
        if node_of(member) == name:
            raise RefusedError(
                f"etcd already has a member named after {name}",
                "If this host replaces that server, join it with the playbook and k3stoken_replace_nodes.",
            )
        if member["learner"] or not member["answers"]:
            problem = "is still joining" if member["learner"] else "does not answer this host"
            raise RefusedError(
                f"The cluster is not healthy: the etcd member at {', '.join(member['peer_urls'])} {problem}",
                "Check that server, and that etcd's ports 2379 and 2380 are open both ways. Then run again.",
            )


def prove(supervisor: Supervisor, token: Token, role: str, clock: Clock) -> None:
    for __ in clock.poll(_NEW_TOKEN_LAG, interval=1):
        verdict = supervisor.probe_server(token.secret) if role == "server" else supervisor.probe_node(token)
        if verdict is Verdict.ACCEPTED:
            return
        if verdict is Verdict.REFUSED and token.kind == "password":
            break
    if verdict is Verdict.UNSURE:
        raise RefusedError(
            f"The server gives no verdict on the token {token.fingerprint}",
            "It may be starting, or have no API server. Try again, or join through another.",
        )
    if token.kind == "bootstrap":
        raise RefusedError(f"The bootstrap token {token.id} is wrong, has expired or was deleted", "Create another.")
    raise RefusedError(
        f"The server does not accept {token.fingerprint} as its {role} token",
        "Check the token. Where a separate agent token is set, the server token joins no agent.",
    )
