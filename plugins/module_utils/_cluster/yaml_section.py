"""Typed access to a part of a YAML file, with errors that name the file and never quote a value."""

from __future__ import annotations

import base64
import os
import re
import typing as t

from .._errors import InputError
from .._tokens.text_files import decode_text, read_file

FILE_LIMIT = 8 * 1024 * 1024


class Section:
    def __init__(self, values: object = None, path: str | None = None, name: str = "") -> None:
        self.values: dict[str, t.Any] = dict(values) if isinstance(values, dict) else {}
        self.path, self.name = path, name

    def get(self, key: str, kind: type[t.Any] = str) -> t.Any:
        value = self.values.get(key)
        if kind is str:
            return self.text(key, value).strip() or None
        if value is not None and not isinstance(value, kind):
            raise self.error(f"{key} has the wrong type")
        return value

    def text(self, key: str, value: object) -> str:
        if value is not None and type(value) not in (str, int, float):
            raise self.error(f"{key} has the wrong type: it takes text, in quotes if need be")
        text = "" if value is None else str(value)
        if not text.isprintable() and re.search(r"[\0\ud800-\udc7f\udd00-\udfff]", text):
            raise self.error(f"{key} holds an escape that is no character")
        return text

    def texts(self, key: str) -> list[str]:
        return [self.text(key, each) for each in self.get(key, list) or []]

    def within(self, key: str) -> Section:
        return Section(self.get(key, dict), self.path, self.name)

    def each(self, key: str) -> list[Section]:
        return [Section({key: entry}, self.path).within(key) for entry in self.get(key, list) or []]

    def file(self, key: str) -> str | None:
        """Relative to the kubeconfig that names it."""
        return os.path.join(os.path.dirname(self.path or ""), self.get(key)) if self.get(key) else None

    def pem(self, key: str) -> bytes:
        encoded, path = self.get(f"{key}-data"), self.file(key)
        if encoded and path:
            raise self.error(f"{key} and {key}-data are both set")
        try:
            return decode_text(read_file(path, FILE_LIMIT), path).encode() if path else base64.b64decode(encoded or "")
        except ValueError:
            raise self.error(f"{key}-data is not base64") from None

    def drop(self, *keys: str) -> None:
        self.values = {key: value for key, value in self.values.items() if str(key).removesuffix("-data") not in keys}

    def error(self, problem: str) -> InputError:
        return InputError(f"In {self.path or 'the kubeconfig'}, {problem}", "Correct the kubeconfig.")
