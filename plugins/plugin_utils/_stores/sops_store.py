"""Keep tokens in a SOPS file, through the `sops` program."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import pathlib
import re
import shutil
import tempfile
import typing as t

from ansible import constants

from ...module_utils._errors import InputError
from ...module_utils._node.files_and_commands import Machine
from ...module_utils._printable_text import listing
from ...module_utils._tokens.text_files import decode_text
from .store_interface import Cluster, Outcome, Secrets, in_form_of, pending_name, token_of, written_to
from .store_program import Program

_MAC = re.compile(r"""mac["']?\s*[:=]\s*["']?ENC\[AES256_GCM,""")
_ADVICE = "See that sops is 3.11 or later, and that `sops decrypt` opens the file in this environment."
Values = dict[str, t.Optional[str]]  # By dotted path. None removes one.


def is_sops(text: str) -> bool:
    return bool(_MAC.search(text))


@dataclasses.dataclass
class SopsStore:
    path: str
    names: t.Mapping[str, str]
    timeout: float
    cluster: t.Callable[[], Cluster]

    def check(self, secrets: Secrets) -> None:
        with self._draft(secrets) as draft:
            for role, secret in secrets.items():
                name = self.names[role]
                held = token_of(draft.get(name)) if secret else None
                if secret and (not held or held.fingerprint != secret.fingerprint):
                    draft.update(dict.fromkeys([name, pending_name(name)], secret.password))

    def keep_pending(self, secrets: Secrets) -> Outcome:
        with self._draft(secrets) as draft:
            values = self._values(draft, secrets)
            return self._save(draft, {pending_name(name): value for name, value in values.items()})

    def make_current(self, secrets: Secrets) -> Outcome:
        with self._draft(secrets) as draft:
            values = self._values(draft, secrets)
            return self._save(draft, {**values, **dict.fromkeys(map(pending_name, values))})

    def _values(self, draft: _Draft, secrets: Secrets) -> Values:
        return {
            self.names[role]: secret and in_form_of(draft.get(self.names[role]), role, secret, self.cluster)
            for role, secret in secrets.items()
        }

    def _save(self, draft: _Draft, values: Values) -> Outcome:
        if not draft.update(values):
            return Outcome()
        draft.save(values)
        return written_to(self.path, values)

    def _draft(self, secrets: Secrets) -> t.ContextManager[_Draft]:
        passwords = [secret.password for secret in secrets.values() if secret]
        names = [self.names[role] for role, secret in secrets.items() if secret]
        return _drafting(self.path, Program(f"sops, on {self.path},", _ADVICE, self.timeout, passwords), names)


@contextlib.contextmanager
def _drafting(path: str, sops: Program, names: list[str]) -> t.Iterator[_Draft]:
    if not shutil.which("sops"):
        raise InputError("k3stoken_sops_file needs sops on the controller's PATH", "Install sops 3.11 or later.")
    with tempfile.TemporaryDirectory(dir=constants.DEFAULT_LOCAL_TMP) as folder:
        draft = _Draft(path, pathlib.Path(folder, os.path.basename(path)), sops)
        for name in names:
            draft.check_place(name)
        yield draft


class _Draft:
    """An encrypted copy. sops empties a file before it writes, so a kill could cost every secret in it."""

    def __init__(self, path: str, copy: pathlib.Path, sops: Program) -> None:
        self._path, self._copy, self._sops, self._machine = path, copy, sops, Machine()
        content = self._machine.read(path)
        if content is None:
            raise InputError(f"{path} does not exist", "Correct k3stoken_sops_file, or create it with `sops edit`.")
        text = decode_text(content, path)
        if text.startswith("$ANSIBLE_VAULT"):
            raise InputError(f"{path} is an Ansible vault, and no SOPS file", "Give it as k3stoken_vault_file.")
        if not is_sops(text):
            raise InputError(f"{path} is not encrypted with SOPS", "Run `sops encrypt --in-place` on it.")
        if copy.suffix not in (".yaml", ".yml", ".json", ".env", ".ini"):
            raise InputError(f"sops cannot tell the format of {path}", "End its name in .yaml, .json, .env or .ini.")
        self._machine.check_writable(path)
        copy.write_bytes(text.replace("\r\n", "\n").encode())  # sops cannot read every format with CRLF.
        self._data = self._decrypted()

    def get(self, name: str) -> object:
        value: object = self._data
        for key in name.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        return value

    def check_place(self, name: str) -> None:
        """A key of the same name further down is not taken for ours: it may be another service's token."""
        advice = "Name its place in k3stoken_sops_variable or k3stoken_sops_agent_variable, such as stringData.token."
        if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", name):
            raise InputError(f"{name!a} is not a key, or keys with dots between them", advice)
        paths, keys = list(_paths(self._data)), name.split(".")
        namesakes = [path for path in paths if path.rpartition(".")[2] == name]
        if name not in paths and namesakes:
            raise InputError(f"{self._path} has no {name} at its top, but has {listing(namesakes)}", advice)
        parents = (self.get(".".join(keys[:depth])) for depth in range(1, len(keys)))
        if isinstance(self.get(name), (dict, list)) or not all(p is None or isinstance(p, dict) for p in parents):
            raise InputError(f"Writing {name} would replace other data in {self._path}", advice)
        if self._data.get("kind") == "Secret" and keys[0] != "stringData":
            raise InputError(f"{self._path} is a Kubernetes Secret, which takes text only under stringData", advice)

    def update(self, values: Values) -> bool:
        changes = {name: value for name, value in values.items() if self.get(name) != value}
        for name, value in changes.items():
            index = "".join(f'["{key}"]' for key in name.split("."))
            if value is None:
                self._sops.run(["sops", "unset", str(self._copy), index])
                continue
            before = self._copy.read_bytes().count(value.encode())
            self._sops.run(["sops", "set", "--value-stdin", str(self._copy), index], json.dumps(value))
            # A short password can turn up in ciphertext by chance. The check's stand-in is long.
            if len(value) > 8 and self._copy.read_bytes().count(value.encode()) > before:
                raise InputError(
                    f"sops would leave {name} unencrypted in {self._path}",
                    "Encrypt the file again, with an encrypted_regex or suffix that covers this name.",
                )
        return bool(changes)

    def save(self, values: Values) -> None:
        self._data = self._decrypted()
        wrong = [name for name, value in values.items() if self.get(name) != value]
        if wrong:
            raise InputError(f"sops does not give back what was set as {listing(wrong)} in {self._path}", _ADVICE)
        status, content = self._machine.stat(self._path), self._copy.read_bytes()
        self._machine.write(self._path, content, mode=status.st_mode & 0o777 if status else 0o600)

    def _decrypted(self) -> dict[str, object]:
        output = self._sops.run(["sops", "decrypt", "--output-type", "json", str(self._copy)], read=True)
        try:
            return dict(json.loads(output))
        except (ValueError, TypeError):
            raise InputError(f"sops gave no mapping for {self._path}", _ADVICE) from None


def _paths(data: t.Mapping[str, object], prefix: str = "") -> t.Iterator[str]:
    for key, value in data.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _paths(value, f"{prefix}{key}.")
