"""Write a plan's tokens to each store that the user has set."""

from __future__ import annotations

import functools
import os
import typing as t

from ...module_utils._errors import InputError, K3sTokenError
from .._stores.command_store import CommandStore
from .._stores.sops_store import SopsStore
from .._stores.store_interface import Cluster, Outcome, Secret, Store, pending_name
from .._stores.variable_resolver import Resolver
from .._stores.vault_file import TEMPLATE
from .._stores.vault_store import VaultStore
from .role_variables import Variables
from .surveys import Surveys

StoreStage = t.Literal["check", "pending", "current"]

_STORES = ("vault_file", "sops_file", "store_command")
_AFTER_A_FAILURE = {
    "pending": "Then run the same command again. This run has not given the cluster the new token.",
    "current": "Then run the same command again. The servers have the token, and their keyring keeps it.",
}


def has_store(given: Variables) -> bool:
    return any(given[name] is not None for name in _STORES)


def store_tokens(
    given: Variables,
    task: t.Any,
    task_vars: t.Mapping[str, t.Any],
    stage: StoreStage,
    tokens: t.Mapping[str, str | None],
    passwords: t.Mapping[str, str],
    *,
    ca_hash: str | None,
) -> list[Outcome]:
    """The tokens are fingerprints by role. Returns what was written."""
    secrets = {role: _secret(token, passwords, stage) if token else None for role, token in tokens.items()}
    outcomes, errors = [], []
    for kind in (kind for kind in _STORES if secrets and given[kind] is not None):
        try:
            store = _open(kind, given, task, task_vars, ca_hash)
            if stage == "check":
                store.check(secrets)
            else:
                outcomes.append(store.keep_pending(secrets) if stage == "pending" else store.make_current(secrets))
        except K3sTokenError as error:
            errors.append(error)
            if stage == "pending":  # Later, one store's failure must not keep the token from the others.
                break
    if errors:
        cause = "\n".join([*map(str, errors[:-1]), errors[-1].cause])
        raise InputError(cause, f"{errors[-1].next_step} {_AFTER_A_FAILURE.get(stage, '')}".strip())
    return [outcome for outcome in outcomes if outcome.message]


def _secret(fingerprint: str, passwords: t.Mapping[str, str], stage: StoreStage) -> Secret:
    if stage != "check":
        return Secret(fingerprint, passwords[fingerprint])
    # A check can come before the password is known. Of a known one, only its likeness to a template matters.
    is_template = TEMPLATE.search(passwords.get(fingerprint, ""))
    return Secret(fingerprint, f"stand-in-for-{fingerprint}" + ("{{" if is_template else ""))


def _open(kind: str, given: Variables, task: t.Any, task_vars: t.Mapping[str, t.Any], ca_hash: str | None) -> Store:
    @functools.cache
    def cluster() -> Cluster:
        fleet = Surveys.of_play(task_vars, task.get_play().hosts).fleet()
        return Cluster(ca_hash or fleet.ca_hash, fleet.known)

    if kind == "vault_file":
        resolver = Resolver(task.get_variable_manager(), task.get_play(), list(task_vars["ansible_play_hosts_all"]))
        return VaultStore(os.path.abspath(given[kind]), _names(given, "vault"), resolver, cluster)
    timeout = given["store_timeout"]
    if not 0 < timeout <= 86400:
        raise InputError("k3stoken_store_timeout is not between 0 and 86400 seconds", "Correct it.")
    if kind == "sops_file":
        return SopsStore(os.path.abspath(given[kind]), _names(given, "sops"), timeout, cluster)
    return CommandStore(given[kind], timeout, bool(given["remove_agent_token"]))


def _names(given: Variables, store: str) -> dict[str, str]:
    server, agent = (given[f"{store}_{name}"] or given[f"vault_{name}"] for name in ("variable", "agent_variable"))
    if {server, pending_name(server)} & {agent, pending_name(agent)}:
        raise InputError(f"The server token and the agent token would both be stored as {server}", "Rename one.")
    return {"server": server, "agent": agent}
