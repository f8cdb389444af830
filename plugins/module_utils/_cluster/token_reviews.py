"""Who a credential is to the API server, and what a token is to the supervisor."""

from __future__ import annotations

import typing as t

from .._errors import ClusterError, RefusedError
from .._tokens.certificates import parse_certificates, subject_names
from .._tokens.token_formats import Token
from .bootstrap_tokens import BootstrapTokens
from .kube.api import Api, ApiError, Object
from .kube.connect import Connection
from .kube.credentials import Credentials
from .supervisor_client import Supervisor, Verdict

_GROUP = "authentication.k8s.io"


class User(t.NamedTuple):
    username: str
    groups: list[str]


def own_user(connection: Connection) -> User:
    user = _review_self(connection.api)
    if user:
        return user
    # Before Kubernetes 1.27, there is no asking.
    certificate, authorization = connection.credentials.certificate, connection.credentials.authorization or ""
    if certificate and not connection.impersonates:
        name, groups = subject_names(parse_certificates(certificate)[0])
        return User(name, [*groups, "system:authenticated"])
    if authorization.startswith("Bearer ") and not connection.impersonates:
        return user_of_token(connection, authorization.removeprefix("Bearer "))
    raise ClusterError("This server has no SelfSubjectReview", "It needs Kubernetes 1.27 or later.")


def user_of_token(connection: Connection, token: str) -> User:
    review = {"apiVersion": f"{_GROUP}/v1", "kind": "TokenReview", "spec": {"token": token}}
    try:
        status = connection.api.call("POST", f"/apis/{_GROUP}/v1/tokenreviews", review).get("status") or {}
    except ApiError as error:
        # Whoever may not review tokens can still present this one.
        user = _review_self(connection.api_as(Credentials(f"Bearer {token}"))) if error.status == 403 else None
        if user is None:
            raise
        return user
    if not status.get("authenticated"):
        raise RefusedError(
            "The API server does not take this token",
            "`kubectl k3stoken verify` says why, and checks server and agent tokens, which only the supervisor knows.",
        )
    return _user(status["user"])


def _review_self(api: Api) -> User | None:
    for version in ("v1", "v1beta1"):
        review = {"apiVersion": f"{_GROUP}/{version}", "kind": "SelfSubjectReview"}
        try:
            return _user(api.call("POST", f"/apis/{_GROUP}/{version}/selfsubjectreviews", review)["status"]["userInfo"])
        except ApiError as error:
            if error.status != 404:
                raise
    return None


def _user(info: Object) -> User:
    return User(str(info.get("username", "")), list(info.get("groups") or []))


def accepted_roles(supervisor: Supervisor, token: Token) -> tuple[list[str], str | None]:
    """What the token passes as, and if nothing, why."""
    verdicts = {"bootstrap" if token.kind == "bootstrap" else "agent": supervisor.probe_node(token)}
    if token.kind == "password":
        verdicts = {"server": supervisor.probe_server(token.secret), **verdicts}
    roles = [role for role, verdict in verdicts.items() if verdict is Verdict.ACCEPTED]
    if roles:
        return roles, None
    if Verdict.UNSURE in verdicts.values():
        return [], "the server gives no verdict: it is starting, or has no API server to check bootstrap tokens with"
    if token.kind == "bootstrap":
        return [], "it is unknown, expired or malformed"
    return [], "it is neither the server token nor the agent token that this server started with"


def why_refused(tokens: BootstrapTokens, token: Token, now: float) -> str | None:
    stored = tokens.get(str(token.id))
    if stored is None:
        return f"the cluster has no token {token.id}: it was deleted, has expired, or is another cluster's"
    return stored.unusable(now) or (f"the secret of {token.id} is another" if stored.text != token.secret else None)
