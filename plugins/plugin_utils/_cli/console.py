"""The plugin's streams: data to one, messages to the other, and tokens from wherever the user keeps them."""

from __future__ import annotations

import os
import typing as t

from ...module_utils._errors import K3sTokenError
from ...module_utils._printable_text import printable
from ...module_utils._tokens.text_files import TOKEN_FILE_LIMIT, read_file, token_in
from .._text_layout import table_lines

COLLECTION_ROOT = os.path.abspath(os.path.join(os.path.realpath(__file__), "../../../.."))


class Signalled(BaseException):
    """The plugin got a signal to end. It unwinds, so that its temporary files go."""

    def __init__(self, number: int) -> None:
        self.number = number


class UsageError(K3sTokenError):
    """The command line is wrong."""


class Console(t.NamedTuple):
    source: t.TextIO
    out: t.TextIO
    err: t.TextIO
    environment: t.Mapping[str, str]

    def data(self, *lines: str) -> None:
        _write(self.out, lines)

    def say(self, *lines: str) -> None:
        _write(self.err, lines)

    def structured(self, value: object, output: str) -> None:
        if output == "json":
            import json

            self.out.write(json.dumps(value, indent=2) + "\n")
        else:
            import yaml

            yaml.dump(value, self.out, getattr(yaml, "CSafeDumper", yaml.SafeDumper), sort_keys=False)

    def record(self, fields: t.Mapping[str, object], output: str) -> None:
        if output != "text":
            self.structured(fields, output)
            return
        for name, value in fields.items():
            shown = ", ".join(value) if isinstance(value, list) else "" if value is None else str(value)
            self.data(f"{name + ':':<14}{shown or '<none>'}")

    def table(self, rows: t.Sequence[t.Sequence[str]], *, no_headers: bool = False) -> None:
        self.data(*table_lines(rows[1:] if no_headers else rows))

    def read(self, path: str, limit: int) -> bytes:
        return self.source.buffer.read(limit + 1) if path == "-" else read_file(path, limit)

    def token(self, given: str | None, path: str | None = None) -> str | None:
        """From the command line, a file, or standard input where either is `-`."""
        if given is not None and path is not None:
            raise UsageError("A token and a token file were both given", "Give one of them.")
        path = "-" if given == "-" else path
        if given and _is_a_path(given):
            raise UsageError(
                "A file's path stands where a token should",
                "Give the file with --token-file (or --new-token-file), or give - and send it to standard input.",
            )
        if path is None:
            return given
        return token_in(self.read(path, TOKEN_FILE_LIMIT), "Standard input" if path == "-" else path)

    def needed_token(self, given: str | None, path: str | None) -> str:
        token = self.token(given, path)
        if token is None:
            raise UsageError(
                "No token was given", "Give it as an argument, as - for standard input, or with --token-file."
            )
        return token


def _is_a_path(text: str) -> bool:
    """Also a path that is not there, or not ours to see. A password in base64 may start with a slash, too."""
    if text.startswith(("./", "../", "~/")) or os.path.isfile(text):
        return True
    *folders, __ = text.split("/")
    top = "/".join(folders[:2]) if text.startswith("/") else "".join(folders[:1])
    return bool(top.strip("/")) and os.path.isdir(top)


def _write(stream: t.TextIO, lines: t.Iterable[str]) -> None:
    text = "".join(f"{printable(line)}\n" for line in lines)
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()
