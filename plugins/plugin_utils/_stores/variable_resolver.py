"""What Ansible would give each host for a variable in the next run, if one file had a certain text.

Ansible's own variable manager answers, so that no rule of precedence is copied here. It has no public way to read a
draft or to drop its caches: all that we use of its insides is in this file.
"""

from __future__ import annotations

import collections
import dataclasses
import os
import sys
import typing as t

from ansible import constants, context
from ansible.errors import AnsibleError
from ansible.inventory.manager import InventoryManager
from ansible.parsing.dataloader import DataLoader
from ansible.template import Templar
from ansible.utils.vars import load_extra_vars

from ...module_utils._errors import InputError


class Resolved(t.NamedTuple):
    value: str
    source: str  # Where it comes from, if not from the file.


Resolution = dict[str, dict[str, Resolved]]  # By variable, then by host. Hosts that lack it are left out.


@dataclasses.dataclass
class Resolver:
    manager: t.Any
    play: t.Any
    hosts: t.Sequence[str]

    @property
    def vault(self) -> t.Any:
        return self.manager._loader._vault

    def is_source(self, path: str) -> bool:
        """Whether this run has the file for an inventory, or in a folder that is one."""
        real = os.path.realpath(path)
        return any(
            os.path.commonpath([real, source]) == source
            and not {"group_vars", "host_vars"} & set(os.path.relpath(real, source).split(os.sep))
            for source in map(os.path.realpath, self.manager._inventory._sources)
        )

    def resolve(
        self, path: str, draft: bytes | None, names: t.Sequence[str], *, inventory: bool, everyone: bool = False
    ) -> Resolution | None:
        """For the play's hosts, or for everyone. With no draft, from the disk. None if this run does not load it."""
        loader = _Loader(self.manager._loader, path, draft)
        found: Resolution = {name: {} for name in names}
        try:
            manager = self._manager_with(loader, names, inventory)
            hosts = list(manager._inventory.hosts if everyone else self.hosts)
            for host in filter(None, map(manager._inventory.get_host, hosts)):
                loader.others.clear()
                variables = manager.get_vars(play=self.play, host=host, _hosts=hosts, _hosts_all=hosts)
                for name in names:
                    value = _rendered(loader, variables, name)
                    if value is not None:
                        found[name][host.name] = Resolved(value, self._source(manager, loader, name))
        except AnsibleError:
            # Ansible's own message quotes the file.
            raise InputError(
                f"Ansible cannot load this run's variables again with {path}",
                "See what `ansible-inventory --graph` says of them.",
            ) from None
        return found if loader.was_read else None

    def _manager_with(self, loader: _Loader, names: t.Sequence[str], inventory: bool) -> t.Any:
        manager = object.__new__(type(self.manager))
        vars(manager).update(vars(self.manager), _loader=loader)
        # What tasks have set ends with this run, and may be the file's own old value.
        for cache in ("_vars_cache", "_nonpersistent_fact_cache"):
            kept = {
                host: {name: value for name, value in values.items() if name not in names}
                for host, values in getattr(manager, cache).items()
            }
            setattr(manager, cache, collections.defaultdict(dict, kept))
        for cache in ("FOUND", "NAK"):  # The lists of files in group_vars and host_vars, which a new one is not in.
            getattr(sys.modules.get("ansible.plugins.vars.host_group_vars"), cache, set()).clear()
        loader.set_basedir(os.getcwd())  # As when Ansible starts.
        if any(loader.is_ours(given[1:]) for given in context.CLIARGS.get("extra_vars") or () if given[:1] == "@"):
            load_extra_vars.extra_vars = None
            try:
                manager._extra_vars = load_extra_vars(loader)
            finally:
                load_extra_vars.extra_vars = self.manager._extra_vars
        if inventory or constants.RUN_VARS_PLUGINS == "start":
            manager._inventory = InventoryManager(loader, self.manager._inventory._sources)
        loader.set_basedir(self.manager._loader.get_basedir())
        return manager

    def _source(self, manager: t.Any, loader: _Loader, name: str) -> str:
        if name in manager._extra_vars:
            return "the extra variables (-e)"
        files = [path for path, data in loader.others.items() if name in data]
        places = [*files, *(["the play's vars"] if self.play and name in self.play.get_vars() else [])]
        return " or ".join(places) or "the inventory"


def _rendered(loader: _Loader, variables: t.Mapping[str, object], name: str) -> str | None:
    try:
        value = Templar(loader=loader, variables=variables).template(variables[name]) if name in variables else None
        return None if value is None else str(value)
    except AnsibleError:  # It needs what only another play defines.
        return None


class _Loader(DataLoader):  # type: ignore[misc]
    def __init__(self, original: t.Any, path: str, draft: bytes | None) -> None:
        super().__init__()
        self._ours, self._draft, self._vault = os.path.realpath(path), draft, original._vault
        # Other files are not read again: one may be a pipe.
        self._FILE_CACHE = {name: data for name, data in original._FILE_CACHE.items() if not self.is_ours(name)}
        self.was_read = False
        self.others: dict[str, t.Mapping[str, object]] = {}

    def is_ours(self, path: str) -> bool:
        return os.path.realpath(str(self.path_dwim(os.fsdecode(path)))) == self._ours

    def load_from_file(self, file_name: str, *args: object, **options: object) -> object:
        data = super().load_from_file(file_name, *args, **options)
        if self.is_ours(file_name):
            self.was_read = True
        elif isinstance(data, dict):
            self.others[file_name] = data
        return data

    def _get_file_contents(self, file_name: str) -> object:
        return (self._draft, False) if self._is_draft(file_name) else super()._get_file_contents(file_name)

    def path_exists(self, path: str) -> bool:
        return super().path_exists(path) or self._is_draft(path)

    def is_file(self, path: str) -> bool:
        return super().is_file(path) or self._is_draft(path)

    def list_directory(self, path: str) -> list[str]:
        name = os.path.basename(self._ours)
        return list({*super().list_directory(path), *([name] if self._is_draft(os.path.join(path, name)) else [])})

    def _is_draft(self, path: str) -> bool:
        return self._draft is not None and self.is_ours(path)
