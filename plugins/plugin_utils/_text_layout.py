"""How text is laid out, by the kubectl plugin and by the playbooks alike."""

from __future__ import annotations

import typing as t

from ..module_utils._printable_text import printable


def progress_line(host: str, step: str, message: str) -> str:
    return f"{host:<12} {step}: {message}"


def table_lines(rows: t.Sequence[t.Sequence[str]]) -> list[str]:
    """Spaced as `k3s token list` is."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(10, max(map(len, column)) + 3) for column in zip(*cells)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in cells]
