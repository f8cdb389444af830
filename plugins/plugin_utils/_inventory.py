"""The inventory groups that k3s and RKE2 installers use."""

from __future__ import annotations

import typing as t

from ansible import context
from ansible.errors import AnsibleFilterError

SERVER_GROUPS = ("server", "master", "masters", "rke2_servers")
AGENT_GROUPS = ("agent", "node", "workers", "rke2_agents")
CLUSTER_GROUPS = ("k3s_cluster", "k8s_cluster")


def default_hosts(groups: t.Mapping[str, t.Sequence[str]]) -> str:
    """A host pattern: the installers' groups that have hosts, or else everything."""
    _require_hosts(groups)
    return ",".join(name for name in (*SERVER_GROUPS, *AGENT_GROUPS, *CLUSTER_GROUPS) if groups.get(name)) or "all"


def group_of(groups: t.Mapping[str, t.Sequence[str]], role: str) -> str:
    _require_hosts(groups)
    names = SERVER_GROUPS if role == "server" else AGENT_GROUPS
    return next((name for name in names if groups.get(name)), names[0])


def _require_hosts(groups: t.Mapping[str, t.Sequence[str]]) -> None:
    """Ansible would do nothing and exit with 0, so a scheduled rotation with a mistyped path would seem to work."""
    if not groups.get("all") and not context.CLIARGS.get("syntax"):
        raise AnsibleFilterError("The inventory has no hosts. Check the path given with -i.")


def registered(task_vars: t.Mapping[str, t.Any], name: str) -> dict[str, t.Any]:
    """What each host of the play registered under this name. None for a host that was not reached."""
    results = {host: task_vars["hostvars"][host].get(name) for host in task_vars["ansible_play_hosts_all"]}
    return {host: None if not result or result.get("unreachable") else result for host, result in results.items()}
