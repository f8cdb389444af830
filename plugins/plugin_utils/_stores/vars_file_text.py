"""The text of a vars file or a YAML inventory: where variables stand, and edits that leave the rest alone."""

from __future__ import annotations

import codecs
import re
import typing as t

from ...module_utils._errors import InputError, NodeError
from ...module_utils._node.syntax.text_with_origin import Edit, Source
from ...module_utils._node.syntax.yaml_text import top_level

Scope = tuple[str, ...]  # The keys that lead to a mapping of variables.
TOP: Scope = ()
_SECTIONS = {"hosts", "vars", "children"}
_INI = re.compile(r"(?m)^\s*(\[[^\]\s,]+\]\s*([#;].*)?$|[^\s#:]+[ \t]+\w+=)")
_REST_OF_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")
_COMMENTS = re.compile(r"(?:[ \t]*(?:#[^\r\n]*)?(?:\r\n?|\n))*")
_BLOCK_HEADER = re.compile(r"(?:!\S*\s+)?[|>][-+0-9]*([^\r\n]*)")


class Entry(t.NamedTuple):
    key: t.Any
    node: t.Any


class VarsText:
    def __init__(self, path: str, content: bytes) -> None:
        self._mark = codecs.BOM_UTF8 if content.startswith(codecs.BOM_UTF8) else b""
        found = re.search(rb"\r\n?|\n", content)
        self._newline = found[0].decode() if found else "\n"
        body = content.removeprefix(self._mark)
        if body and b"\0" not in body and not body.endswith((b"\n", b"\r")):
            body += self._newline.encode()
        self._source = Source(path, body)
        try:
            top = top_level(self._source)
        except NodeError:
            if _INI.search(self._source.text):
                raise InputError(
                    f"{path} is an INI inventory, which cannot hold an encrypted value",
                    "Move the token to a file in group_vars, and give that as k3stoken_vault_file.",
                ) from None
            raise
        self._scopes = {TOP: [Entry(key, node) for key, node, __ in top]}
        self._in_braces = {TOP} if any(in_flow for __, __, in_flow in top) else set()
        self._seen: set[int] = set()
        groups = [self._add_group((key.value,), node) for key, node in _named(self._scopes[TOP])]
        self.has_groups = any(groups)
        self.is_inventory = self.has_groups and all(
            is_group or _is_null(node) for is_group, (__, node) in zip(groups, _named(self._scopes[TOP]))
        )

    def places(self, name: str) -> list[Scope]:
        """The groups and hosts of an inventory that set this variable."""
        return [scope for scope in self._scopes if scope != TOP and self.entry(scope, name)]

    def entry(self, scope: Scope, name: str) -> Entry | None:
        return next((entry for entry in reversed(self._scopes.get(scope, [])) if entry.key.value == name), None)

    def edited(self, changes: t.Mapping[Scope, t.Mapping[str, str | None]], beside: t.Collection[str] = ()) -> bytes:
        """Values are YAML, and None removes. In an inventory, a new variable follows one that is named `beside`."""
        edits = [edit for scope, values in changes.items() if values for edit in self._edits(scope, values, beside)]
        return self._mark + self._source.edited(edits)

    def refusal(self, offset: int = 0) -> NodeError:
        return self._source.error(offset, "the variables do not each start a line of one open YAML document")

    def _add_group(self, scope: Scope, node: t.Any) -> bool:
        sections = _named(node.value) if node.id == "mapping" else []
        if not sections or not all(key.value in _SECTIONS | {"<<"} for key, __ in sections):
            return False
        if id(node) not in self._seen:  # An alias can lead back to its own anchor.
            self._seen.add(id(node))
            for key, section in (each for each in sections if each.node.id == "mapping"):
                if key.value == "vars":
                    self._add_variables((*scope, "vars"), section)
                elif key.value != "<<":
                    add = self._add_group if key.value == "children" else self._add_variables
                    for name, member in _named(section.value):
                        add((*scope, key.value, name.value), member)
        return any(section.id == "mapping" for __, section in sections)

    def _add_variables(self, scope: Scope, node: t.Any) -> None:
        if node.id == "mapping" and id(node) not in self._seen:
            self._seen.add(id(node))
            self._scopes[scope] = _named(node.value)
            self._in_braces.update([scope] if node.flow_style else [])

    def _edits(self, scope: Scope, values: t.Mapping[str, str | None], beside: t.Collection[str]) -> t.Iterator[Edit]:
        entries, text = _named(self._scopes[scope]), self._source.text
        if scope in self._in_braces:
            raise self.refusal(entries[0].key.start_mark.index)
        indent = " " * entries[0].key.start_mark.column if entries else ""
        new = "".join(
            self._lines(indent, name, value, "") for name, value in values.items() if not self.entry(scope, name)
        )
        for entry in entries:
            name = entry.key.value
            follows = new if scope != TOP and name in beside else ""
            # Ansible takes the last of two keys, so a removal must take both.
            replaced = name in values and (values[name] is None or entry == self.entry(scope, name))
            if replaced or follows:
                start, end, comment = self._span(entry, indent)
                own = self._lines(indent, name, values[name], comment) if replaced else text[start:end]
                trail = _matched(_COMMENTS, text, end)[0]
                ends_in_block = "!vault |" in own + follows or (replaced and values[name] is None)
                kept = _unindented(trail, indent) if ends_in_block else trail
                yield Edit(self._source, start, end + len(trail), own + follows + kept)
                new = "" if follows else new
        if new:
            yield Edit(self._source, len(text), len(text), new)

    def _span(self, entry: Entry, indent: str) -> tuple[int, int, str]:
        """An entry's whole lines, and the comment on them."""
        (key, node), text = entry, self._source.text
        start, value_start = key.start_mark.index - len(indent), node.start_mark.index
        if node.id != "scalar" or value_start < key.end_mark.index or re.match(r"(!\S*\s+)?&", _raw(text, node)):
            raise self._source.error(start, f"{key.value} is not plain text, or is shared through an anchor")
        if text[start : key.start_mark.index] != indent or text[start - 1 : start].strip("\r\n"):
            raise self.refusal(start)
        header = _BLOCK_HEADER.match(text, value_start) if node.style in ("|", ">") else None
        rest = _matched(_REST_OF_LINE, text, value_start + len(_raw(text, node).rstrip()))
        before = re.search(r"[ \t]+#[^\r\n]*", text[key.end_mark.index : value_start])
        comment = (before[0] if before else "") + (header[1] if header else rest[1])
        return start, rest.end(), comment.rstrip().replace("\t", " ")

    def _lines(self, indent: str, name: str, value: str | None, comment: str) -> str:
        if value is None:
            return f"{indent}{comment.lstrip()}{self._newline}" if comment else ""
        first, *others = value.split("\n")
        lines = [f"{name}: {first}{comment}", *(f"  {line}" for line in others)]
        return "".join(indent + line + self._newline for line in lines)


def _unindented(comments: str, indent: str) -> str:
    """Blanks and indented comments that follow a block of ciphertext would become part of it."""
    return re.sub(r"(?<![^\r\n])([ \t]+)(#?)", lambda found: found[2] and indent[: len(found[1])] + "#", comments)


def _named(pairs: t.Iterable[tuple[t.Any, t.Any]]) -> list[Entry]:
    return [Entry(key, node) for key, node in pairs if key.id == "scalar"]


def _is_null(node: t.Any) -> bool:
    return node.id != "sequence" and not node.value


def _raw(text: str, node: t.Any) -> str:
    return text[node.start_mark.index : node.end_mark.index]


def _matched(pattern: re.Pattern[str], text: str, start: int) -> re.Match[str]:
    return t.cast("re.Match[str]", pattern.match(text, start))
