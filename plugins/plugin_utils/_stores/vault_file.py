"""A vars file or an inventory whose secrets Ansible Vault encrypts."""

from __future__ import annotations

import json
import re
import typing as t

from ansible.errors import AnsibleError
from ansible.parsing.vault import VaultLib, is_encrypted

from ...module_utils._errors import InputError, NodeError
from ...module_utils._node.files_and_commands import Machine
from .sops_store import is_sops
from .vars_file_text import Scope, VarsText

TEMPLATE = re.compile(r"\{[{%#]")
Changes = t.Mapping[Scope, t.Mapping[str, t.Optional[str]]]  # None removes a variable.


class VaultFile:
    """A new file is encrypted as a whole. In a plain one, each value is."""

    def __init__(self, path: str, vault: VaultLib) -> None:
        self._path = path
        self._vault = vault
        self._machine = Machine()
        content = self._machine.read(path) or b""
        _check_kind(path, content)
        self._whole = not content.strip() or is_encrypted(content)
        self._crlf = self._whole and b"\r\n" in content
        self._plaintexts: dict[bytes | str, bytes] = {}
        plain = None if is_encrypted(content) else VarsText(path, content)
        if not vault.secrets:
            raise InputError(f"There is no vault password for {path}", "Add --ask-vault-pass or --vault-password-file.")
        self._vault_id, self._secret = vault.secrets[0]
        self.text = plain or VarsText(path, self._decrypt(content))
        self._machine.check_writable(path)

    def value(self, scope: Scope, name: str) -> str | None:
        return self._value_in(self.text, scope, name)

    def draft(self, changes: Changes, beside: t.Collection[str] = ()) -> bytes | None:
        """The new plaintext, or None if the file has these values."""
        due: list[tuple[Scope, str, str | None]] = [
            (scope, name, value)
            for scope, values in changes.items()
            for name, value in values.items()
            if (self.text.entry(scope, name) if value is None else self.value(scope, name) != value)
        ]
        if not due:
            return None
        written = {value: self._written(value) for value in {each[2] for each in due} if value}
        edits: dict[Scope, dict[str, str | None]] = {}
        for scope, name, value in due:
            edits.setdefault(scope, {})[name] = value and written[value]
        plaintext = self.text.edited(edits, beside)
        try:
            after = VarsText(self._path, plaintext)
        except NodeError:
            raise self.text.refusal() from None
        if any(self._value_in(after, scope, name) != value for scope, name, value in due):
            raise self.text.refusal()
        return plaintext

    def save(self, plaintext: bytes) -> None:
        status = self._machine.stat(self._path)
        content = self._encrypt(plaintext) if self._whole else plaintext
        content = content.replace(b"\n", b"\r\n") if self._crlf else content
        self._machine.write(self._path, content, mode=status.st_mode & 0o777 if status else 0o600)

    def _value_in(self, text: VarsText, scope: Scope, name: str) -> str | None:
        entry = text.entry(scope, name)
        if not entry or entry.node.id != "scalar":
            return None
        node = entry.node
        return self._decrypt(node.value).decode(errors="replace") if node.tag == "!vault" else str(node.value)

    def _written(self, value: str) -> str:
        if self._whole:
            return ("!unsafe " if TEMPLATE.search(value) else "") + json.dumps(value, ensure_ascii=False)
        if TEMPLATE.search(value):
            raise InputError("Ansible would take this token for a template", f"Encrypt {self._path} as a whole.")
        return "!vault |\n" + self._encrypt(value.encode()).decode().strip()

    def _decrypt(self, ciphertext: bytes | str) -> bytes:
        """Also remembers which password it took, so that we write with the same one."""
        if ciphertext not in self._plaintexts:
            try:
                plaintext, self._vault_id, self._secret = self._vault.decrypt_and_get_vault_id(ciphertext)
            except (AnsibleError, ValueError):
                raise InputError(
                    f"No vault password opens {self._path}",
                    "Give the right one, and see that no blank or comment has got into the ciphertext.",
                ) from None
            self._plaintexts[ciphertext] = bytes(plaintext)
        return self._plaintexts[ciphertext]

    def _encrypt(self, plaintext: bytes) -> bytes:
        return bytes(self._vault.encrypt(plaintext, self._secret, self._vault_id))


def _check_kind(path: str, content: bytes) -> None:
    letters = content.replace(b"\0", b"").decode("ascii", "ignore")  # The same in every encoding.
    if is_sops(letters):
        raise InputError(f"{path} is a SOPS file, and no Ansible vault", "Give it as k3stoken_sops_file.")
    if re.match(r"(?:\s|#.*\n|---)*\$ANSIBLE_VAULT;", letters) and not is_encrypted(content):
        raise InputError(
            f"Ansible cannot open {path}: it has a byte-order mark, other text around the ciphertext, or is UTF-16",
            "Save it as ASCII or plain UTF-8, with $ANSIBLE_VAULT at the very start.",
        )
