"""How the user started this play, and so how its advice is worded."""

from __future__ import annotations

import shlex
import typing as t

from ansible import constants, context

from ..module_utils._advised_commands import ANY_INVENTORY, Wording, extra_variable
from ..module_utils._facts.typed_data import parse
from ._plugin_wording import WORDING_VARIABLE, PluginWording

# The flags that reach the hosts, by ansible-playbook's names for them. A run needs every host, so --limit is not
# repeated. Extra variables and SSH arguments are not repeated either, since they may hold secrets.
_VALUES = {
    "remote_user": "--user",
    "private_key_file": "--private-key",
    "connection_password_file": "--connection-password-file",
    "become_password_file": "--become-password-file",
    "vault_ids": "--vault-id",
    "vault_password_files": "--vault-password-file",
}
_SWITCHES = {"ask_pass": "--ask-pass", "become_ask_pass": "--ask-become-pass", "ask_vault_pass": "--ask-vault-pass"}


def user_wording(task_vars: t.Mapping[str, t.Any], template: t.Callable[[t.Any], t.Any]) -> Wording:
    pattern = template(task_vars["k3stoken_hosts"]) if "k3stoken_hosts" in task_vars else None
    hosts = [extra_variable("hosts", ",".join(map(str, _as_list(pattern))))] if pattern else []
    if WORDING_VARIABLE not in task_vars:
        return Wording(" ".join([_playbook_flags(), *hosts]))
    wording = parse(PluginWording, task_vars[WORDING_VARIABLE])
    wording.host_flags = " ".join([wording.host_flags, *hosts])
    return wording


def _playbook_flags() -> str:
    given = context.CLIARGS
    words = [word for inventory in _as_list(given.get("inventory")) for word in ("-i", inventory)]
    words += [f"{flag}={value}" for name, flag in _VALUES.items() for value in _as_list(given.get(name))]
    if given.get("become_method", constants.DEFAULT_BECOME_METHOD) != constants.DEFAULT_BECOME_METHOD:
        words.append(f"--become-method={given['become_method']}")
    return shlex.join([*words, *(flag for name, flag in _SWITCHES.items() if given.get(name))]) or ANY_INVENTORY


def _as_list(value: t.Any) -> list[t.Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value] if value else []
