"""What more than one job names or tells."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._printable_text import listing
from ..._steps.shared import SaveSnapshot
from ..._tokens.timestamps import timestamp

SYNC_COMMAND = "ansible-playbook -i INVENTORY k3stoken.fleet.sync"


def compact_date(now: float) -> str:
    """For a file's name."""
    return timestamp(now).replace("-", "").replace(":", "").lower()


def snapshot_step(node: str, token: str, now: float, moment: str) -> SaveSnapshot:
    return SaveSnapshot(token, {"node": node, "name": f"k3stoken-{compact_date(now)}-{moment}"})


def kubectl_warning(private_files: t.Sequence[str]) -> list[str]:
    line = (
        f"Without root, k3s's own kubectl now warns that it cannot read {listing(private_files)}, which holds a token. "
        "It still works. To silence it, set K3S_CONFIG_FILE=/dev/null for that user."
    )
    return [line] if private_files else []


def holders_of(fleet: Fleet, needed: set[str]) -> dict[str, list[str]]:
    """The servers to ask for these passwords."""
    holders = {}
    for server in fleet.servers:
        held = needed & set(server.control["known"])
        if held:
            holders[server.host] = sorted(held)
            needed = needed - held
    return holders
