"""Which hosts a playbook runs on. Ansible exits with 0 where a play has none, so that is refused here."""

from __future__ import annotations

import os
import re
import typing as t

from ansible import context
from ansible.errors import AnsibleFilterError
from ansible.inventory.manager import InventoryManager
from ansible.parsing.dataloader import DataLoader

Groups = t.Mapping[str, t.Sequence[str]]

# An inventory with one of these is taken to sort its hosts. Any other runs whole.
_FIRST_CHOICE = {
    "server": ("server", "master", "masters", "rke2_servers"),
    "agent": ("agent", "node", "workers", "rke2_agents"),
}
_CLUSTER_GROUPS = ("k3s_cluster", "k8s_cluster")
_FURTHER = {
    "server": re.compile(r"((k3s|rke2|k8s|kube)[_-]?)(servers?|masters?|control[_-]?planes?)|control[_-]?planes?"),
    "agent": re.compile(r"((k3s|rke2|k8s|kube)[_-]?)(agents?|workers?|nodes?)|agents|worker|nodes"),
}
_LIKE_AGENTS = re.compile(r"(^|[_-])(agent|worker|node)s?($|[_-])")


def play_hosts(groups: Groups, pattern: object = None, join_groups: t.Sequence[str | None] | None = None) -> object:
    if context.CLIARGS.get("syntax"):
        return pattern or "all"
    if not groups.get("all"):
        raise AnsibleFilterError("The inventory has no hosts. Check the path given with -i.")
    limit = context.CLIARGS.get("subset") if is_run_by_name() else None
    must_check = pattern is not None or limit
    if pattern is None:
        pattern = _join_pattern(groups, *join_groups) if join_groups else _fleet_pattern(groups)
    if must_check and not matching(groups, pattern, limit):
        within = f" within --limit {limit}" if limit else ""
        raise AnsibleFilterError(f"No host matches {pattern}{within}. {_existing(groups)} Check k3stoken_hosts.")
    if is_run_by_name():
        _refuse_parts()
    return pattern


def group_of(groups: Groups, role: str) -> str | None:
    return next(iter(_known(groups, role)), None)


def is_run_by_name() -> bool:
    """Whether our playbooks are all that was asked for. As a part of the user's own, one may be skipped."""
    return all("k3stoken.fleet." in os.path.basename(name) for name in context.CLIARGS.get("args") or [""])


def matching(groups: Groups, pattern: object, limit: str | None = None) -> list[str]:
    inventory = InventoryManager(DataLoader(), parse=False)
    for name, hosts in groups.items():
        inventory.add_group(name)
        for host in hosts:
            inventory.add_host(host, name)
    inventory.subset(limit)
    return [host.name for host in inventory.get_hosts(pattern)]


def _known(groups: Groups, role: str) -> list[str]:
    names = (*_FIRST_CHOICE[role], *filter(_FURTHER[role].fullmatch, groups))
    return [name for name in dict.fromkeys(names) if groups.get(name)]


def _fleet_pattern(groups: Groups) -> str:
    if not any(map(groups.get, (*_FIRST_CHOICE["server"], *_FIRST_CHOICE["agent"], *_CLUSTER_GROUPS))):
        return "all"
    return ",".join([*_known(groups, "server"), *_known(groups, "agent"), *filter(groups.get, _CLUSTER_GROUPS)])


def _join_pattern(groups: Groups, server_group: str | None, agent_group: str | None) -> str:
    servers, agents = server_group or group_of(groups, "server"), agent_group or group_of(groups, "agent")
    taken = set(groups.get(servers or "", []))
    missed = not agents and any(set(hosts) - taken for name, hosts in groups.items() if _LIKE_AGENTS.search(name))
    if not taken or missed or (agents and agents not in groups):
        role = "agent" if taken else "server"
        raise AnsibleFilterError(
            f"The group of {role}s is not known. {_existing(groups)} Name it with -e k3stoken_{role}_group=GROUP."
        )
    return ",".join(filter(None, [servers, agents]))


def _existing(groups: Groups) -> str:
    return f"The inventory's groups are: {', '.join(name for name, hosts in groups.items() if hosts)}."


def _refuse_parts() -> None:
    options = context.CLIARGS
    if options.get("start_at_task"):
        raise AnsibleFilterError("--start-at-task would skip the survey. Leave it out: a rerun goes on by itself.")
    wanted, skipped = set(options.get("tags") or ["all"]), set(options.get("skip_tags") or [])
    if not wanted & {"all", "untagged"} or skipped & {"all", "untagged"}:
        raise AnsibleFilterError("With these --tags, no task of this playbook would run. Leave them out.")
