"""Read what a status needs from the Kubernetes API. A user may have the right to only some of it."""

from __future__ import annotations

import re
import typing as t

from .._audit.status import SnapshotMark, Status, StatusRequest, api_status
from .._cluster.bootstrap_tokens import BootstrapTokens
from .._cluster.cluster_identity import Identity
from .._cluster.kube.api import Api, ApiError, Object
from .._cluster.nodes import Nodes
from .._tokens.timestamps import parse_timestamp
from .audit_api import published_cas

_SNAPSHOTS = "/apis/k3s.cattle.io/v1/etcdsnapshotfiles"
_Read = t.TypeVar("_Read")


def status_from_api(api: Api, identity: Identity, request: StatusRequest) -> Status:
    nodes = _if_allowed(Nodes(api, identity.distribution).all)
    bootstrap = _if_allowed(lambda: described_tokens(api))
    marks = _if_allowed(lambda: api.list(_SNAPSHOTS, _mark)) or []
    status = api_status(nodes, bootstrap, filter(None, marks), published_cas(identity), request)
    for found, what in ((nodes, "Nodes"), (bootstrap, "bootstrap tokens")):
        if found is None:
            status["unknown"].append(f"The {what}: the API does not list them for this user.")
    return status


def described_tokens(api: Api) -> list[dict[str, t.Any]]:
    return [token.describe() for token in BootstrapTokens(api, Identity(api, None)).all()]


def _if_allowed(read: t.Callable[[], _Read]) -> _Read | None:
    try:
        return read()
    except ApiError as error:
        if error.status in (403, 404):
            return None
        raise


def _mark(snapshot: Object) -> SnapshotMark | None:
    """For S3, a server records its token once as it starts, so that mark may be behind."""
    annotations = snapshot["metadata"].get("annotations") or {}
    token = next((str(value) for key, value in annotations.items() if key.endswith("/snapshot-token-hash")), "")
    taken = str((snapshot.get("status") or {}).get("creationTime"))
    if (snapshot.get("spec") or {}).get("s3") or not re.fullmatch(r"[0-9a-f]{12}", token) or not parse_timestamp(taken):
        return None
    return {"fingerprint": token, "taken": taken}
