"""What a task registered on each host, and whether that host is the one that was meant."""

from __future__ import annotations

import typing as t

from ..module_utils._cluster.inventory_hosts import CA_HASH_VARIABLE
from ..module_utils._errors import RefusedError


def registered(task_vars: t.Mapping[str, t.Any], name: str) -> dict[str, dict[str, t.Any] | None]:
    """None for a host that was not reached. One with no result that is still in the play was left out by a `when`."""
    results = {host: task_vars["hostvars"][host].get(name) for host in task_vars["ansible_play_hosts_all"]}
    present = set(task_vars["ansible_play_hosts"])
    for host, result in results.items():
        if result and result.get("role") == "server":
            check_address(task_vars, host, result.get("ca_hash"))
    return {
        host: None if not result or result.get("unreachable") else result
        for host, result in results.items()
        if result or host not in present
    }


def check_address(task_vars: t.Mapping[str, t.Any], server: str, ca_hash: str | None) -> None:
    """From the controller, a Node's private address may lead to another cluster's machine."""
    expected = task_vars["hostvars"][server].get(CA_HASH_VARIABLE)
    if expected and ca_hash and ca_hash != expected:
        raise RefusedError(
            f"The address of the Node {server} leads to a server of another cluster: its CA hash is "
            f"{ca_hash}, and not {expected}. Nothing was changed",
            "Check the kubeconfig's context, the address type and the SSH settings.",
        )
