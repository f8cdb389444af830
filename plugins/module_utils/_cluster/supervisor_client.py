"""k3s's supervisor. Builds from before June 2024 answer 400 for 405 and 500 for 503, some with empty bodies."""

from __future__ import annotations

import enum
import typing as t

from .._clock import Clock
from .._distribution import Distribution
from .._errors import ClusterError, InputError, RefusedError, TrustError
from .._facts.survey import Member
from .._printable_text import printable
from .._tokens.ca_hash import ca_hash
from .._tokens.token_formats import Token
from .._urls import is_loopback
from .etcd_members import member_from
from .https_transport import Endpoint, Headers, Response, basic_auth, cluster_context

_BUSY_TIMEOUT = 5.0
_PASSED_ON = (401, 403, 404)  # The API server's answers to a route that the supervisor lacks.


class Verdict(enum.Enum):
    ACCEPTED = "accepted"
    REFUSED = "refused"
    UNSURE = "unsure"


def fetch_ca(url: str, expected_hash: str | None, timeout: float = 10.0) -> bytes:
    """The server's CA, checked against the hash and against the server's own certificate. No credential is sent."""
    response = Endpoint(url, cluster_context(None), timeout=timeout).request("GET", "/cacerts")
    try:
        found = ca_hash(response.body if response.status == 200 else b"")
    except InputError:
        raise ClusterError(
            f"{url} is no k3s or RKE2 supervisor: it answers /cacerts with {response.status} and no certificate",
            "Check the URL. RKE2's supervisor is on port 9345, not 6443.",
        ) from None
    if expected_hash and found != expected_hash:
        raise TrustError(
            f"The CA hash of {url} is {found}, but {printable(expected_hash)} was expected",
            "The URL and the token belong to different clusters: check both.",
        )
    Endpoint(url, cluster_context(response.body), timeout=timeout).request("GET", "/ping")
    return response.body


def vouched_ca(url: str, expected_hash: str | None) -> bytes:
    """The CA of a server that is about to be sent a token. Only this machine itself is taken at its word."""
    if not expected_hash and not is_loopback(url):
        raise RefusedError(
            f"Nothing shows that {url} is your cluster, so the token was not sent",
            "Give the token in its K10 form, as in the server's token file, or add --ca-hash.",
        )
    return fetch_ca(url, expected_hash)


class Supervisor:
    """It never shows a client certificate, since a valid one would make any token pass."""

    def __init__(self, url: str, ca: bytes, distribution: Distribution, timeout: float = 10.0) -> None:
        self._endpoint = Endpoint(url, cluster_context(ca), timeout=timeout)
        self._prefix = distribution.route_prefix
        self.was_ready = False  # At the last probe of a node's token, which asks the same route as `is_ready`.

    def probe_server(self, password: str) -> Verdict:
        """A GET of the rotation route does nothing, and says "wrong method" only to the server password."""
        status = self._get(f"{self._prefix}/token", _basic("server", password)).status
        return Verdict.ACCEPTED if status in (400, 405) else _refusal(status, is_password=True)

    def probe_node(self, token: Token) -> Verdict:
        response = self._get(f"{self._prefix}/readyz", _as_node(token))
        unready = response.status in (500, 503) and "runtime core not ready" in response.text
        self.was_ready = response.status == 200
        if self.was_ready or unready:
            return Verdict.ACCEPTED
        return _refusal(response.status, is_password=token.kind == "password")

    def is_ready(self, token: Token) -> bool:
        return self._get(f"{self._prefix}/readyz", _as_node(token)).status == 200

    def apiservers(self, token: Token) -> list[str]:
        return list(self._json(self._get(f"{self._prefix}/apiservers", _as_node(token)), "its API servers") or [])

    def members(self, password: str, *, if_any: bool = False) -> list[Member]:
        """It takes a quorum to list them. With `if_any`, a cluster without embedded etcd has none."""
        response = self._get("/db/info", _basic("server", password))
        if if_any and response.status in (400, *_PASSED_ON):  # Old builds pass the request on to the API server.
            return []
        return list(map(member_from, self._json(response, "etcd's members")["members"]))

    def ipsec_key(self, token: Token) -> str:
        """The key that the running server gives to its agents."""
        config = self._json(self._get(f"{self._prefix}/config", _as_node(token)), "its configuration")
        return str(config.get("IPSECPSK") or "")

    def encryption_status(self, password: str) -> tuple[str, bool]:
        """The stage, and whether the servers differ. Only a control-plane Node's server can say."""
        response = self._get(f"{self._prefix}/encrypt/status", _basic("server", password))
        status = self._json(response, "the state of secrets encryption")
        # k3s leaves a false `hashmatch` out.
        differ = status.get("hasherror") or status.get("hashmatch") is False
        return printable(str(status.get("stage", ""))), bool(differ)

    def put_encryption_stage(self, password: str, stage: str, timeout: float) -> Response:
        """As `secrets-encrypt`. It is never forced, so k3s also checks that all servers are at the stage before."""
        path, body = f"{self._prefix}/encrypt/config", {"stage": stage, "force": False, "skip": False}
        return self._endpoint.request("PUT", path, body=body, headers=_basic("server", password), timeout=timeout)

    def put_token(self, password: str, new_password: str) -> Response:
        path, body = f"{self._prefix}/token", {"newToken": new_password}
        return self._endpoint.request("PUT", path, body=body, headers=_basic("server", password), timeout=30)

    def put_cas(self, password: str, files: object) -> Response:
        """As `certificate rotate-ca --force`: unforced, k3s takes only CAs that go on trusting the old ones."""
        path = f"{self._prefix}/cert/cacerts?force=true"
        return self._endpoint.request("PUT", path, body=files, headers=_basic("server", password), timeout=30)

    def save_snapshot(
        self, password: str, name: str, directory: str | None, s3: object = None, timeout: float = 300
    ) -> int:
        """How many copies were saved: 2 with the one in S3, and 0 if this build has no such route."""
        # Without a retention of 0, the server would prune the user's older snapshots.
        body = {"operation": "save", "name": [name], "retention": 0, **({"dir": directory} if directory else {})}
        body.update({"s3": s3} if s3 else {})
        headers = _basic("server", password)
        response = self._endpoint.request("POST", "/db/snapshot", body=body, headers=headers, timeout=timeout)
        if response.status in _PASSED_ON or (response.status == 503 and "apiserver disabled" in response.text):
            return 0  # The request was passed on to the API server.
        if s3 and response.status == 400 and response.body.startswith(b"{"):
            raise ClusterError(str(response.json().get("message")), "Check the etcd-s3 settings.")
        created = self._json(response, "a snapshot").get("created")
        if not created:
            raise ClusterError("The server saved no snapshot", "Check its log and its free space, then run again.")
        return len(created)

    def _get(self, path: str, headers: Headers) -> Response:
        for __ in Clock().poll(_BUSY_TIMEOUT, interval=1):
            response = self._endpoint.request("GET", path, headers=headers)
            if response.status != 429:  # It serves 20 agents at once.
                break
        return response

    def _json(self, response: Response, what: str) -> t.Any:
        if response.status != 200:
            raise ClusterError(
                f"{self._endpoint.url} answered {response.status} when asked for {what}", "Check that server's log."
            )
        return response.json()


def _refusal(status: int, *, is_password: bool) -> Verdict:
    """With anonymous access on, a wrong password counts as no password, and gets 403. A right one has the route's role.

    A bootstrap token gets 403 wherever no API server can judge it.
    """
    return Verdict.REFUSED if status == 401 or (status == 403 and is_password) else Verdict.UNSURE


def _basic(user: str, password: str) -> Headers:
    return [("Authorization", basic_auth(user, password))]


def _as_node(token: Token) -> Headers:
    return [("Authorization", f"Bearer {token.secret}")] if token.kind == "bootstrap" else _basic("node", token.secret)
