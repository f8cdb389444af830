"""Copies of a token that k3s does not read, and that are not ours to rewrite, in words."""

from __future__ import annotations

import typing as t

from .._advised_commands import option
from .._errors import RefusedError
from .._printable_text import listing
from .survey import CopySearch, TokenCopy


def copies_holding(search: CopySearch | None, tokens: t.Collection[str]) -> list[TokenCopy]:
    return [copy for copy in (search["found"] if search else []) if any(each in tokens for each in copy["tokens"])]


def describe_copy(copy: TokenCopy) -> str:
    notes = [copy["owner"], copy["returns"] and f"applied again at the next {copy['returns']}"]
    return copy["place"] + (f" ({', '.join(filter(None, notes))})" if any(notes) else "")


def copy_lines(search: CopySearch, retired: t.Collection[str]) -> list[str]:
    """For a command that works on one node."""
    lines = [
        f"Still to update, since it holds an old token: {describe_copy(c)}." for c in copies_holding(search, retired)
    ]
    return lines + ([f"The search for copies was cut short: {search['cut_short']}."] if search["cut_short"] else [])


def old_token_returns_refusal(server: str, search: CopySearch, retired: t.Collection[str]) -> RefusedError | None:
    """An agent with an old token runs on. A server with one does not start."""
    returning = [copy for copy in copies_holding(search, retired) if copy["returns"]]
    if not returning:
        return None
    return RefusedError(
        f"{server} would get the old token back, and then fail to start: {listing(map(describe_copy, returning))}",
        "Take the token out of there, or choose the new token yourself and put it there first. "
        f"To go on regardless, add {option('allow_managed')}.",
    )
