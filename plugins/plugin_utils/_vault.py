"""Keep variables current in a vault-encrypted vars file, and leave the rest of its text alone."""

from __future__ import annotations

import json
import re
import textwrap
import typing as t

from ansible.errors import AnsibleError
from ansible.parsing.vault import VaultLib, is_encrypted

from ..module_utils._errors import InputError
from ..module_utils._node.machine import Machine
from ..module_utils._node.syntax.traced import Source
from ..module_utils._node.syntax.yaml_text import top_level

_TEMPLATE = re.compile(r"\{[{%#]")


class VaultFile:
    """A new file is encrypted as a whole. In a plain one, each value is."""

    def __init__(self, path: str, vault: VaultLib) -> None:
        self._path = path
        self._vault = vault
        self._machine = Machine()
        if not vault.secrets:
            raise InputError(f"There is no vault password for {path}", "Add --ask-vault-pass or --vault-password-file.")
        content = self._machine.read(path)
        self._whole = not (content or b"").strip() or is_encrypted(content)
        self._vault_id, self._secret = vault.secrets[0]
        self._plaintext = self._decrypt(content) if content and is_encrypted(content) else content or b""
        self._machine.check_writable(path)

    def update(self, values: t.Mapping[str, str | None], *, check: bool) -> bool:
        """None removes a variable. Returns whether the file changes."""
        plaintext = self._plaintext
        for name, value in values.items():
            plaintext = self._edited(plaintext, name, value)
        if plaintext != self._plaintext and not check:
            status = self._machine.stat(self._path)
            content = self._encrypt(plaintext) if self._whole else plaintext
            self._machine.write(self._path, content, mode=status.st_mode & 0o777 if status else 0o600)
        return plaintext != self._plaintext

    def _edited(self, plaintext: bytes, name: str, value: str | None) -> bytes:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise InputError(f"{name!a} is not a variable's name", "Correct k3stoken_vault_variable.")
        source = Source(self._path, plaintext)
        text, entries = source.text, top_level(source)
        if any(in_flow or key.start_mark.column for key, __, in_flow in entries) or re.search(r"(?m)^\.\.\.", text):
            raise source.error(0, "the variables do not each start a line of one open YAML document")
        key, node = next(((key, node) for key, node, __ in reversed(entries) if key.value == name), (None, None))
        if value == (node and self._value_of(node)):
            return plaintext
        newline = "\r\n" if "\r\n" in text else "\n"
        written = "" if value is None else f"{name}: {self._written(value)}".replace("\n", newline)
        if key is None or node is None:
            text += ("" if text.endswith("\n") or not text else newline) + written + newline
        elif (
            node.id != "scalar"
            or node.start_mark.index < key.end_mark.index
            or text[node.start_mark.index :].startswith("&")
        ):
            raise source.error(key.start_mark.index, f"{name} is not plain text, or is shared through an anchor")
        else:
            rest = text[len(text[: node.end_mark.index].rstrip()) :]
            if written and not self._whole:
                # Blanks and indented comments that follow a block of ciphertext would become part of it.
                trail = t.cast("t.Match[str]", re.match(r"(?:\s+|#.*)*", rest))[0]
                tidied = re.sub(r"(?m)^[ \t]+", "", trail)
                rest = (newline if tidied.startswith("#") else "") + tidied + rest[len(trail) :]
            text = text[: key.start_mark.index] + written + (rest if written else rest.removeprefix(newline))
        return text.encode(errors="surrogateescape")

    def _value_of(self, node: t.Any) -> object:
        return self._decrypt(node.value).decode(errors="replace") if node.tag == "!vault" else node.value

    def _written(self, value: str) -> str:
        if self._whole:
            return ("!unsafe " if _TEMPLATE.search(value) else "") + json.dumps(value, ensure_ascii=False)
        if _TEMPLATE.search(value):
            raise InputError("Ansible would take this token for a template", f"Encrypt {self._path} as a whole.")
        return "!vault |\n" + textwrap.indent(self._encrypt(value.encode()).decode().strip(), "  ")

    def _decrypt(self, ciphertext: bytes | str) -> bytes:
        """Also notes which password it took, so that we write with the same one."""
        try:
            plaintext, self._vault_id, self._secret = self._vault.decrypt_and_get_vault_id(ciphertext)
        except AnsibleError:
            raise InputError(f"No vault password opens {self._path}", "Give the right one.") from None
        return bytes(plaintext)

    def _encrypt(self, plaintext: bytes) -> bytes:
        return bytes(self._vault.encrypt(plaintext, self._secret, self._vault_id))
