"""The plain YAML that k3s and kubectl write, read without PyYAML, whose import costs a quarter of a command."""

from __future__ import annotations

import re
import typing as t

_LINE = re.compile(r"( *)(- )?([a-z][a-zA-Z-]*):(?: (\{\}|[A-Za-z][\w+/=.:@-]*(?<!:)))?", re.ASCII)
_TYPED = frozenset(("yes", "no", "on", "off", "true", "false", "null"))


def read_plain(lines: t.Iterable[str]) -> dict[str, t.Any] | None:
    """Nested mappings of words, and lists of such at their key's indentation. None for anything else."""
    root: dict[str, t.Any] = {}
    open_mappings = [(0, root)]
    key, awaits_value = "", False
    for line in filter(None, lines):
        match = _LINE.fullmatch(line)
        if not match or match[3].lower() in _TYPED or (match[4] or "").lower() in _TYPED:
            return None
        indent = len(match[1])
        if awaits_value and indent > open_mappings[-1][0] and not match[2]:
            child: dict[str, t.Any] = {}
            open_mappings[-1][1][key] = child
            open_mappings.append((indent, child))
        while open_mappings[-1][0] > indent:
            open_mappings.pop()
        column, mapping = open_mappings[-1]
        if column != indent:
            return None
        if match[2]:
            owner = next(reversed(mapping), None)
            if owner is None or not isinstance(mapping[owner], (list, type(None))):
                return None
            mapping[owner] = items = mapping[owner] or []
            mapping = {}
            items.append(mapping)
            open_mappings.append((indent + 2, mapping))
        key, awaits_value = match[3], match[4] is None
        if key in mapping:
            return None
        mapping[key] = {} if match[4] == "{}" else match[4]
    return root
