"""What a task of a read-only play registered on each host."""

from __future__ import annotations

import typing as t


def registered(task_vars: t.Mapping[str, t.Any], name: str) -> dict[str, dict[str, t.Any] | None]:
    """None for a host that was not reached. One with no result that is still in the play was left out by a `when`."""
    results = {host: task_vars["hostvars"][host].get(name) for host in task_vars["ansible_play_hosts_all"]}
    present = set(task_vars["ansible_play_hosts"])
    return {
        host: None if not result or result.get("unreachable") else result
        for host, result in results.items()
        if result or host not in present
    }
