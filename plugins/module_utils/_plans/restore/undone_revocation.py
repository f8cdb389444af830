"""What a restore does to a revocation: data that was taken before it has the CAs that it ended."""

from __future__ import annotations

import typing as t

from ..._facts.fleet import Fleet
from ..._facts.restore_state import RUNNING_STAGES, is_manual, stage_of
from ..._facts.revocation_state import is_unfinished, revoke_again_command
from ..._printable_text import listing
from .waves import RemainingRestore


def restored_client_ca(remaining: RemainingRestore) -> str | None:
    """None where no snapshot is at hand, and the first server's files may still be those that it had before."""
    if remaining.opened:
        return remaining.opened.client_ca
    has_it = is_manual(remaining.restore) or stage_of(remaining.first_server, remaining.restore) in RUNNING_STAGES
    return remaining.first_server.facts["client_ca"] if has_it else None


def locked_out(fleet: Fleet, client_ca: str | None) -> set[str]:
    """The agents' Nodes that are no help to them, since their certificate or their token's hash is of another CA."""
    if not client_ca and not fleet.revocation:
        return set()
    return {
        facts["node_name"]
        for facts in fleet.agents.values()
        if not client_ca or facts["client_ca"] != client_ca or facts["stale_ca_hash"]
    }


def warnings(fleet: Fleet, client_ca: str | None) -> t.Iterator[str]:
    """For the plan and the summary."""
    revocation = fleet.revocation
    if not revocation:
        return
    retired = [trust["client_ca"] for trust in revocation["retired"]]
    undone = "brings the revoked CAs back, so what was revoked works again"
    again = f"To revoke again, run: {revoke_again_command(revocation, client_ca)}"
    if client_ca is None:
        yield f"WARNING: if this data was taken before a revocation, it {undone}. {again}"
    elif client_ca in retired:
        yield f"WARNING: this data was taken before a revocation. It {undone}. {again}"
    elif is_unfinished(revocation):
        yield f"WARNING: this gives up a revocation that was half done, so some of what leaked may still work. {again}"
    if fleet.revoked:
        yield f"Revoked, and left as they are: {listing(fleet.revoked)}."
