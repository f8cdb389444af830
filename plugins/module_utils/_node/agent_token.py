"""Give a server a separate agent token, change it, or take it away."""

from __future__ import annotations

import json
import typing as t

from .._errors import NodeError
from .._tokens.token_formats import fingerprint
from .find_k3s_service import Node, discover
from .k3s_settings import SettingValue
from .rewrite_token import Change, everything_but, set_token
from .syntax.text_with_origin import Edit

_KEY = "agent-token"
_NAMES = (_KEY, f"{_KEY}-file")
_DROP_IN = "zz-k3stoken-agent-token.yaml"  # Sorts last, so it wins.
_QUOTES = ("'", '"')


def set_agent_token(
    node: Node, password: str | None, *, stale: t.Collection[str] = (), ca_hash: str | None = None, check: bool = False
) -> list[Change]:
    old = node.agent_token
    if old and old.token.is_k10 and old.token.username != "node" and password not in (None, old.token.secret):
        raise old.value.error("the agent token does not name the user `node`, so k3s takes all of it for the password")
    if old and password:
        return set_token(node, password, key=_KEY, stale=stale, ca_hash=ca_hash, check=check)
    if not old and not password:
        return []
    contents = _with(node, password) if password else _without(node)
    before, after = old.token.fingerprint if old else "none", fingerprint(password) if password else "none"
    changes = [Change(path, before, after, node.machine.others_can_read(path)) for path in contents]
    for path in contents:
        node.machine.check_writable(path)
    if not check:
        node.machine.write_all(contents)
        if contents.get(_drop_in(node)) == b"":
            node.machine.remove(_drop_in(node))
    return changes


def _drop_in(node: Node) -> str:
    return f"{node.configuration.config_file}.d/{_DROP_IN}"


def _reread(node: Node, contents: t.Mapping[str, bytes]) -> Node | None:
    """The node as it would be, if nothing but its agent token would differ."""
    try:
        after = discover(node.machine.with_drafts(contents), node.service.name)
    except NodeError:
        return None
    return after if everything_but(after, _KEY) == everything_but(node, _KEY) else None


def _with(node: Node, password: str) -> dict[str, bytes]:
    contents = {_drop_in(node): f"{_KEY}: {json.dumps(password, ensure_ascii=False)}\n".encode()}
    after = _reread(node, contents)
    if not (after and after.agent_token and after.agent_token.token.secret == password):
        raise NodeError(f"An empty {_KEY} in {node.service.path} or a drop-in would hide a new one", "Remove it.")
    return contents


def _without(node: Node) -> dict[str, bytes]:
    """Every mention goes, since an overridden one would otherwise take over."""
    contents: dict[str, bytes] = {}
    current = node
    while mentions := _mentions(current):
        for edit in _removals(mentions[-1]):
            attempt = {**contents, edit.source.path: edit.source.edited([edit])}
            after = _reread(node, attempt)
            if after and len(_mentions(after)) < len(mentions):
                contents, current = attempt, after
                break
        else:
            raise mentions[-1].value.error(
                f"{_KEY} cannot be taken out without touching other settings", "Give it a line of its own."
            )
    return contents


def _mentions(node: Node) -> list[SettingValue]:
    return [given for name in _NAMES for given in node.configuration.mentions(name)]


def _removals(given: SettingValue) -> t.Iterator[Edit]:
    """Ways to cut a mention out. Reading the result shows which is right."""
    first, last = given.start, given.value.last
    if first.source is not last.source:
        return
    text, start, end = first.source.text, first.start, last.end
    if given.origin != "flag":
        start, line_end = text.rfind("\n", 0, start) + 1, text.find("\n", end - 1) + 1
        yield Edit(first.source, start + text.startswith("\ufeff", start), line_end or len(text), "")
        return
    for left in dict.fromkeys([start - (text[start - 1 : start] in _QUOTES), start]):
        for right in dict.fromkeys([end + (text[end : end + 1] in _QUOTES), end]):
            yield Edit(first.source, left, right, "")
