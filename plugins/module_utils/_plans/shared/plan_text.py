"""Lines that the plans and summaries of several jobs print."""

from __future__ import annotations

import typing as t

from ..._printable_text import listing
from ..plan import Wave


def numbered_waves(waves: t.Iterable[Wave]) -> t.Iterator[str]:
    """Waves with the same title share a line."""
    hosts: dict[str, list[str]] = {}
    for wave in waves:
        hosts.setdefault(wave.title, []).extend(wave.hosts)
    for number, (title, names) in enumerate(hosts.items(), 1):
        yield f"{number}. {title}" + ("" if names[0] in title.split() else f": {listing(dict.fromkeys(names))}")


def kubectl_warning(private_files: t.Sequence[str]) -> list[str]:
    line = (
        f"Without root, k3s's own kubectl now warns that it cannot read {listing(private_files)}, which holds a token. "
        "It still works. To silence it, set K3S_CONFIG_FILE=/dev/null for that user."
    )
    return [line] if private_files else []
