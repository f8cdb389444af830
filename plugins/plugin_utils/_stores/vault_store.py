"""Keep tokens in a vault file, at the places from which Ansible takes them for the play's hosts."""

from __future__ import annotations

import dataclasses
import os
import re
import typing as t

from ...module_utils._errors import InputError
from ...module_utils._printable_text import listing
from .store_interface import Cluster, Outcome, Secrets, in_form_of, pending_name, token_of, written_to
from .variable_resolver import Resolution, Resolved, Resolver
from .vars_file_text import TOP, Scope
from .vault_file import TEMPLATE, VaultFile

Changes = dict[Scope, dict[str, t.Optional[str]]]


@dataclasses.dataclass
class VaultStore:
    path: str
    names: t.Mapping[str, str]
    resolver: Resolver
    cluster: t.Callable[[], Cluster]

    def __post_init__(self) -> None:
        for name in self.names.values():
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
                raise InputError(f"{name!a} is not a variable's name", "Correct k3stoken_vault_variable.")
        self._file = VaultFile(self.path, self.resolver.vault)
        self._places: dict[str, list[Scope]] = {}
        text = self._file.text
        self._is_inventory = text.is_inventory or (text.has_groups and self.resolver.is_source(self.path))

    def check(self, secrets: Secrets) -> None:
        self._verify(self._draft(self._changes(secrets, pending=False)), secrets)

    def keep_pending(self, secrets: Secrets) -> Outcome:
        return self._save(self._changes(secrets, pending=True))

    def make_current(self, secrets: Secrets) -> Outcome:
        outcome = self._save(self._changes(secrets, pending=False))
        if self._verify(None, secrets) or not outcome.changed:
            return outcome
        return outcome._replace(message=f"{outcome.message}, which this run does not load")

    def _save(self, changes: Changes) -> Outcome:
        draft = self._draft(changes)
        if draft is None:
            return Outcome()
        self._file.save(draft)
        return written_to(self.path, {name: value for values in changes.values() for name, value in values.items()})

    def _draft(self, changes: Changes) -> bytes | None:
        return self._file.draft(changes, beside=self.names.values())

    def _changes(self, secrets: Secrets, *, pending: bool) -> Changes:
        changes: Changes = {}
        for role, secret in secrets.items():
            name = self.names[role]
            for scope in self._scopes(role):
                value = secret and in_form_of(self._file.value(scope, name), role, secret, self.cluster)
                values = {pending_name(name): value} if pending else {name: value, pending_name(name): None}
                changes.setdefault(scope, {}).update(values)
        return changes

    def _scopes(self, role: str) -> list[Scope]:
        if not self._is_inventory:
            return [TOP]
        name = self.names[role]
        if name not in self._places:
            self._places[name] = self._effective(name)
        scopes = self._places[name]
        if len(scopes) > 1:
            scopes = [scope for scope in scopes if self._is_for(role, self._file.value(scope, name))] or scopes
        if scopes or role != "server":
            return scopes or self._scopes("server")
        others = (self.resolver.resolve(self.path, None, [name], inventory=True) or {}).get(name)
        if others:
            raise self._overridden(name, others)
        raise InputError(
            f"{self.path} is an inventory, and does not set {name} for this play's hosts",
            f"Set k3stoken_vault_variable to the token's name there, or add `{name}: ''` to the cluster's vars.",
        )

    def _effective(self, name: str) -> list[Scope]:
        """An inventory may hold other clusters too. Each place gets a mark, to see which hosts it comes out at."""
        nonce = os.urandom(8).hex()
        marks = {scope: f"mark-{nonce}-{number}" for number, scope in enumerate(self._file.text.places(name))}
        if not marks:
            return []
        draft = self._file.text.edited({scope: {name: mark} for scope, mark in marks.items()})
        found = self.resolver.resolve(self.path, draft, [name], inventory=True, everyone=len(marks) > 1)
        if found is None:
            if len({self._held(scope, name) for scope in marks}) > 1:
                raise InputError(
                    f"{self.path} is an inventory with several values of {name}, and this run does not load it",
                    "Give it with -i, so that the hosts show which of them is this cluster's.",
                )
            return list(marks)
        taken = {each.value for each in found[name].values()}
        by_us = {found[name][host].value for host in self.resolver.hosts if host in found[name]}
        ours = [scope for scope, mark in marks.items() if mark in by_us]
        # A copy that no host takes today would reach the next one that is added.
        hidden = [scope for scope, mark in marks.items() if mark not in taken] if ours else []
        held = {self._held(scope, name) for scope in ours}
        return [scope for scope in hidden if self._held(scope, name) in held] + ours

    def _held(self, scope: Scope, name: str) -> str | None:
        token = token_of(self._file.value(scope, name))
        return token and token.fingerprint

    def _is_for(self, role: str, value: str | None) -> bool:
        """Workers' groups often give the same name a lesser token, which the server token must not replace."""
        token = token_of(value)
        if not token:
            return True
        is_other = token.kind == "bootstrap" or self.cluster().known.get(token.fingerprint, role) != role
        return not is_other and not TEMPLATE.search(token.secret)

    def _verify(self, draft: bytes | None, secrets: Secrets) -> bool:
        """Whether this run loads the file. If so, no host may be left with a token that the cluster will not take."""
        present = {self.names[role]: secret for role, secret in secrets.items() if secret}
        found: Resolution | None = self.resolver.resolve(self.path, draft, list(present), inventory=self._is_inventory)
        passwords = {secret.password for secret in present.values()}
        fingerprints = {secret.fingerprint for secret in present.values()}

        def is_good(value: str) -> bool:
            token = token_of(value)
            return token is not None and (
                token.kind == "bootstrap" or token.secret in passwords or token.fingerprint in fingerprints
            )

        for name, by_host in (found or {}).items():
            stale = {host: each for host, each in by_host.items() if not is_good(each.value)}
            if stale:
                raise self._overridden(name, stale)
        return found is not None

    def _overridden(self, name: str, by_host: t.Mapping[str, Resolved]) -> InputError:
        sources = listing(dict.fromkeys(each.source for each in by_host.values()))
        return InputError(
            f"For {listing(by_host)}, Ansible takes {name} from {sources}, so the value in {self.path} has no effect",
            "Remove the other value, or give the file that holds it as k3stoken_vault_file.",
        )
