"""Copies of the cluster's tokens, in nodes' files and in its own objects."""

from __future__ import annotations

import typing as t

from .._facts.fleet import Fleet
from .._facts.survey import CopySearch
from .._facts.token_copies import describe_copy
from .findings import Finding, finding


def copy_findings(fleet: Fleet, current: str | None) -> t.Iterator[Finding]:
    valid = {current, *(server.agent_token for server in fleet.servers)} if current else set(fleet.known)
    searches: list[tuple[str | None, CopySearch]] = [(host, facts["copies"]) for host, facts in fleet.nodes.items()]
    searches += [(None, server.control["objects"]) for server in fleet.servers if server.control["objects"]]
    if not any(server.control["objects"] for server in fleet.servers):
        yield finding("not-audited", None, "ConfigMaps and Secrets: the server that searches them is down or left out")
    for host, search in searches:
        if search["cut_short"]:
            yield finding("not-audited", host, f"the search for copies of tokens: {search['cut_short']}")
        for copy in search["found"]:
            for token in (each for each in copy["tokens"] if each in fleet.known):
                name = "token-copy" if token in valid else "token-comes-back" if copy["returns"] else "token-copy-stale"
                yield finding(name, host, f"{describe_copy(copy)} has {token}")
