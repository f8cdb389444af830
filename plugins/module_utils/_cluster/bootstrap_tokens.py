"""A cluster's bootstrap tokens: list them, and bring them to what the user wants."""

from __future__ import annotations

import typing as t

from .._errors import ClusterError, InputError, RefusedError
from .._tokens import bootstrap_tokens
from .._tokens.bootstrap_tokens import DEFAULT_TTL, NAME_LABEL, SECRET_PREFIX, SECRET_TYPE, BootstrapToken, from_secret
from .._tokens.durations import parse_duration
from .._tokens.token_formats import BOOTSTRAP_ID, BOOTSTRAP_TOKEN, generate_bootstrap_token
from .cluster_identity import Identity
from .kube.api import SECRETS, Api, ApiError

_CONFLICT_TRIES = 4
_CLOCK_SLACK = 300.0
_MOST_SINGLE_READS = 5


class TokenRequest(t.NamedTuple):
    """None leaves a field as it is, or gives a new token k3s's default."""

    present: bool = True
    id: str | None = None
    secret: str | None = None
    name: str | None = None
    ttl: float | None = None
    renew_before: float | None = None
    description: str | None = None
    usages: tuple[str, ...] | None = None
    groups: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        return f"TokenRequest({self.id or self.name})"


class Result(t.NamedTuple):
    before: BootstrapToken | None
    after: BootstrapToken | None
    generated: bool = False

    @property
    def changed(self) -> bool:
        return self.before != self.after


def token_request_from(given: t.Mapping[str, t.Any]) -> TokenRequest:
    """Check what the API would take without a word, and then fail on."""

    def checked(key: str, check: t.Callable[[t.Any], t.Any]) -> t.Any:
        return None if given.get(key) is None else check(given[key])

    token, token_id = checked("token", bootstrap_tokens.bootstrap_text), given.get("id")
    if token_id is not None and not (BOOTSTRAP_ID.fullmatch(token_id) and token_id == (token or token_id)[:6]):
        raise InputError("The id is not six letters or digits, or is not that of the token", "Correct it.")
    request = TokenRequest(
        present=given.get("state") != "absent",
        id=token[:6] if token else token_id,
        secret=token and token[7:],
        name=checked("name", bootstrap_tokens.check_name),
        ttl=checked("ttl", lambda text: lifetime(text, "ttl")),
        renew_before=checked("renew_before", lambda text: lifetime(text, "renew_before")),
        description=checked("description", lambda text: text.encode(errors="replace").decode()),
        usages=checked("usages", bootstrap_tokens.check_usages),
        groups=checked("groups", bootstrap_tokens.check_groups),
    )
    if request.renew_before and request.renew_before >= (
        DEFAULT_TTL if request.ttl is None else request.ttl or float("inf")
    ):
        raise InputError("renew_before is not shorter than the ttl, so every run would renew", "Shorten it.")
    return request


def lifetime(text: str, what: str) -> float:
    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise InputError(f"The {what} is not valid: {error.cause}", error.next_step) from None
    if seconds and seconds < 1:
        raise InputError(
            f"The {what} is negative or under a second", "Give a longer one, or 0 for a token that never expires."
        )
    return seconds


class BootstrapTokens:
    def __init__(self, api: Api, identity: Identity) -> None:
        self._api = api
        self._identity = identity

    def cluster_time(self) -> float:
        return self._api.cluster_time()

    def all(self) -> t.Sequence[BootstrapToken]:
        return self._api.list(SECRETS, from_secret, fieldSelector=f"type={SECRET_TYPE}")

    def get(self, token_id: str) -> BootstrapToken | None:
        secret = self._api.find(_path(token_id))
        return from_secret(secret) if secret else None

    def create(self, request: TokenRequest, *, dry_run: bool = False) -> BootstrapToken:
        if request.name and any(token.name == request.name for token in self.all()):
            raise RefusedError(f'A token named "{request.name}" already exists', "Delete it, or choose another name.")
        token = self.draft(request)
        try:
            self._post(token, "?dryRun=All" if dry_run else "")
        except ApiError as error:
            if error.status == 409:
                raise RefusedError(
                    f'A token with id "{token.id}" already exists', "Delete it, or use another."
                ) from None
            raise
        return token

    def draft(self, request: TokenRequest) -> BootstrapToken:
        """What `create` would send."""
        return self._wanted(request, None)

    def delete(self, token_id: str, *, version: str | None = None, dry_run: bool = False) -> bool:
        """False if it was not there. With a version, also if it has changed since."""
        body: dict[str, object] = {"preconditions": {"resourceVersion": version}} if version else {}
        if dry_run:  # In both places: the API reads the query only where no body arrives.
            body["dryRun"] = ["All"]
        try:
            self._api.call("DELETE", _path(token_id) + ("?dryRun=All" if dry_run else ""), body or None)
        except ApiError as error:
            if error.status in (404, 409):
                return False
            raise
        return True

    def prune(self, *, dry_run: bool = False) -> t.Iterator[tuple[BootstrapToken, str]]:
        tokens, now = self.all(), self.cluster_time()
        for token in tokens:
            # A Secret with a name of another form is not ours to judge.
            is_invalid = (token.problem or token.has_expired(now)) and BOOTSTRAP_ID.fullmatch(token.id)
            if is_invalid and (dry_run or self.delete(token.id, version=token.version)):
                yield token, str(token.unusable(now))

    def ensure(self, requests: t.Sequence[TokenRequest], *, check: bool = False) -> t.Iterator[Result]:
        """Every request is checked against the cluster before the first is carried out."""
        keys = [
            (kind, key) for request in requests for kind, key in (("id", request.id), ("name", request.name)) if key
        ]
        if not all(request.id or request.name for request in requests):
            raise InputError("A token has no name, id or token, so a second run could not find it", "Give it one.")
        found = self._find(requests)
        if len(set(keys)) < len(keys) or len({token.id for token in found if token}) < len(list(filter(None, found))):
            raise InputError("One token is listed twice", "List each once.")
        for request, token in zip(requests, found):
            yield self._ensure_one(request, token, check)

    def _find(self, requests: t.Sequence[TokenRequest]) -> list[BootstrapToken | None]:
        if len(requests) <= _MOST_SINGLE_READS and not any(request.name for request in requests):
            tokens = [token for request in requests if (token := self.get(str(request.id)))]
        else:
            tokens = list(self.all())
        by_id = {token.id: token for token in tokens}
        by_name: dict[str | None, list[str]] = {}
        for token in tokens:
            by_name.setdefault(token.name, []).append(token.id)
        found = []
        for request in requests:
            ids = {*(by_name.get(request.name, []) if request.name else []), *filter(None, [request.id])}
            if len(ids) > 1:
                raise RefusedError(
                    f'The name "{request.name}" would stand for several tokens: {", ".join(sorted(ids))}',
                    "Remove all but one, by id.",
                )
            found.append(by_id.get(ids.pop()) if ids else None)
        return found

    def _ensure_one(self, request: TokenRequest, before: BootstrapToken | None, check: bool) -> Result:
        if not request.present:
            return Result(before if before and (check or self.delete(before.id)) else None, None)
        for __ in range(_CONFLICT_TRIES):
            after = self._wanted(request, before)
            try:
                if after != before and not check:
                    (self._patch if before else self._post)(after)
            except ApiError as error:
                if error.status not in (404, 409):
                    raise
                before = self._find([request])[0]
            else:
                return Result(before, after, not request.secret and after.secret != (before and before.secret))
        raise ClusterError(
            f"The Secret {SECRET_PREFIX}{after.id} keeps changing, or is of another type", "Check it, then run again."
        )

    def _wanted(self, request: TokenRequest, old: BootstrapToken | None) -> BootstrapToken:
        made = generate_bootstrap_token()
        if old and old.problem and ("Secret's type" in old.problem or not BOOTSTRAP_ID.fullmatch(old.id)):
            raise RefusedError(f"The token {old.id} cannot be fixed: {old.problem}", "Delete its Secret.")
        base = old or BootstrapToken(request.id or made[:6], made[7:])
        groups = request.groups
        if groups is None and old:
            groups = bootstrap_tokens.check_groups(old.groups)
        elif groups is None:
            groups = (f"system:bootstrappers:{self._identity.distribution.name}:default-node-token",)
        return base._replace(
            secret=request.secret or (base.secret if BOOTSTRAP_TOKEN.fullmatch(base.text) else made[7:]),
            name=request.name or base.name,
            description=base.description if request.description is None else request.description,
            expires=self._expiry(request, old),
            usages=request.usages or base.usages,
            groups=base.groups if set(groups) == set(base.groups) else groups,
            problem=None,
        )

    def _expiry(self, request: TokenRequest, old: BootstrapToken | None) -> float | None:
        """A Secret does not record its ttl. So only an expiry that this ttl could not have given counts as drift."""
        now = self.cluster_time()
        ttl = DEFAULT_TTL if request.ttl is None else request.ttl
        fresh = float(int(now + ttl)) if ttl else None
        if old is None or fresh is None or "expiration" in (old.problem or ""):
            return fresh
        if old.expires is None:
            return None if request.ttl is None else fresh
        too_long = request.ttl is not None and old.expires > fresh + _CLOCK_SLACK
        return fresh if too_long or old.has_expired(now + (request.renew_before or 0)) else old.expires

    def _post(self, token: BootstrapToken, query: str = "") -> None:
        metadata = {"name": SECRET_PREFIX + token.id, **({"labels": {NAME_LABEL: token.name}} if token.name else {})}
        data = {key: value for key, value in token.data().items() if value}
        secret = {"apiVersion": "v1", "kind": "Secret", "type": SECRET_TYPE, "metadata": metadata, "data": data}
        self._api.call("POST", SECRETS + query, secret)

    def _patch(self, token: BootstrapToken) -> None:
        metadata = {"resourceVersion": token.version, **({"labels": {NAME_LABEL: token.name}} if token.name else {})}
        self._api.call("PATCH", _path(token.id), {"metadata": metadata, "data": token.data()})


def _path(token_id: str) -> str:
    return f"{SECRETS}/{SECRET_PREFIX}{token_id}"
