"""The ConfigMaps and Secrets that hold a password. Only their names are kept."""

from __future__ import annotations

import binascii
import typing as t
import urllib.parse

from .._errors import ClusterError
from .._facts.survey import CopySearch, TokenCopy
from .._printable_text import listing, printable
from .._tokens.password_search import UNPACK_LIMIT, PasswordSearch
from .https_transport import OversizeError
from .kube.api import Api, ApiError, Object

PAGE_LIMIT = 8 * 1024 * 1024  # For the API's transport. An object of 1 MiB fits, however JSON escapes it.
_PAGE_AIM = 2 * 1024 * 1024
_FIRST_PAGE, _LONGEST_PAGE = 100, 500
_MOST_NAMED = 1000
_KINDS = {"ConfigMap": "configmaps", "Secret": "secrets"}


def search_objects(api: Api, passwords: t.Iterable[str], seconds: float = 30) -> CopySearch:
    """It never fails: what it could not search, it says."""
    finder, deadline = PasswordSearch(passwords), api.clock.monotonic() + seconds
    found: list[TokenCopy] = []
    packed: list[str] = []
    gaps: list[str] = []
    for kind, resource in _KINDS.items():
        try:
            for item in _objects(api, f"/api/v1/{resource}"):
                if api.clock.monotonic() > deadline or len(found) == _MOST_NAMED:
                    bound = f"{_MOST_NAMED} objects with a token" if len(found) == _MOST_NAMED else f"{seconds:g} s"
                    gaps.append(f"it stopped among the {kind}s, after {bound}")
                    break
                tokens, whole = finder.search(*_values(item, kind))
                place = printable(f"{kind} {item['metadata'].get('namespace')}/{item['metadata']['name']}")
                found += [TokenCopy(place=place, owner=_owner(item), tokens=tokens, returns=None)] if tokens else []
                packed += [] if whole else [place]
        except ClusterError as error:
            gaps.append(f"not all {kind}s could be listed: {error.cause}")
        except (KeyError, TypeError, AttributeError, ValueError):
            gaps.append(f"the list of {kind}s is not as a Kubernetes API gives it")
    gaps += [f"{listing(packed)} would unpack too far, past {UNPACK_LIMIT >> 20} MiB or its depth"] if packed else []
    return {"found": found, "cut_short": "; ".join(gaps) or None}


def _objects(api: Api, path: str) -> t.Iterator[Object]:
    """The API counts a page in objects, whose sizes differ a thousandfold. So each page sizes the next."""
    limit, onward = _FIRST_PAGE, ""
    while True:
        query = urllib.parse.urlencode({"limit": limit, **({"continue": onward} if onward else {})})
        try:
            items, following, size = _page(api, f"{path}?{query}")
        except OversizeError:
            if limit == 1:
                raise
            limit = max(1, limit // 16)
            continue
        limit = max(1, min(_PAGE_AIM * max(1, len(items)) // size, 4 * limit, _LONGEST_PAGE))
        items.reverse()
        while items:
            yield items.pop()
        if not following:
            return
        if following == onward:
            raise ValueError
        onward = following


def _page(api: Api, path: str) -> tuple[list[Object], str, int]:
    response = api.send("GET", path)
    if response.status != 200:
        raise ApiError(api.url, response)
    page = response.json()
    return page["items"] or [], page["metadata"].get("continue", ""), len(response.body)


def _values(item: Object, kind: str) -> list[bytes]:
    data, binary = (list((item.get(field) or {}).values()) for field in ("data", "binaryData"))
    texts, encoded = (data, binary) if kind == "ConfigMap" else ([], data)
    return [text.encode(errors="replace") for text in texts] + [binascii.a2b_base64(each or "") for each in encoded]


def _owner(item: Object) -> str:
    labels = item["metadata"].get("labels") or {}
    if item.get("type") == "cluster.x-k8s.io/secret" or "cluster.x-k8s.io/cluster-name" in labels:
        return "Cluster API"
    return "Helm" if "helm" in (labels.get("owner"), labels.get("app.kubernetes.io/managed-by", "").lower()) else ""
