"""Run a store's program on the controller: for a limited time, with no process left over and no token shown."""

from __future__ import annotations

import base64
import contextlib
import json
import os
import re
import signal
import subprocess
import tempfile
import typing as t
import urllib.parse

from ...module_utils._errors import InputError
from ...module_utils._printable_text import printable

_MOST_READ, _MOST_SHOWN = 1 << 16, 600
_LIKE_A_KEY = re.compile(r"(?=[A-Za-z+_-]{0,64}[0-9])[A-Za-z0-9+_-]{20,}=*")


class Program(t.NamedTuple):
    title: str
    advice: str
    timeout: float
    secrets: t.Sequence[str]

    def run(
        self, argv: t.Sequence[str], stdin: str = "", env: t.Mapping[str, str] | None = None, *, read: bool = False
    ) -> bytes:
        # A file with no name, and not a pipe, which a daemon that the program starts would hold open.
        with tempfile.TemporaryFile() as errors:
            try:
                with (
                    _process_group() as group,
                    subprocess.Popen(
                        argv,
                        stdin=subprocess.PIPE,
                        stdout=subprocess.PIPE if read else subprocess.DEVNULL,
                        stderr=errors,
                        env={**os.environ, **(env or {})},
                        process_group=group,
                    ) as process,
                ):
                    try:
                        output = process.communicate(stdin.encode(errors="surrogateescape"), self.timeout)[0]
                    except BaseException:
                        os.killpg(group, signal.SIGKILL)
                        process.kill()  # It may have left the group.
                        raise
            except subprocess.TimeoutExpired:
                raise InputError(
                    f"{self.title} did not end within {self.timeout:g} s{self._said(errors)}",
                    "See that it asks for no input and reaches its service, or raise k3stoken_store_timeout.",
                ) from None
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", "an argument holds a NUL")
                raise InputError(f"{self.title} cannot be started: {cause}", self.advice) from None
            status = process.returncode
            if status:
                ending = f"status {status}" if status > 0 else f"signal {-status}"
                raise InputError(f"{self.title} ended with {ending}{self._said(errors)}", self.advice)
        return output or b""

    def _said(self, errors: t.IO[bytes]) -> str:
        start = errors.seek(max(0, errors.seek(0, os.SEEK_END) - _MOST_READ))
        text = errors.read(_MOST_READ).decode(errors="replace")
        text = text.partition("\n")[2] if start else text  # Half a token would not be recognised.
        for spelling in sorted({form for secret in self.secrets for form in _spellings(secret)}, key=len, reverse=True):
            text = text.replace(spelling, "***")
        text = printable(" ".join(_LIKE_A_KEY.sub("***", text).split()))
        return f": {text[-_MOST_SHOWN:]}" if text else ""


def _spellings(secret: str) -> t.Iterator[str]:
    raw = secret.encode(errors="surrogateescape")
    yield from (secret, json.dumps(secret)[1:-1], urllib.parse.quote(raw, safe=""), raw.hex())
    for skipped in range(3):  # Within a longer text, base64 depends on where the token starts.
        whole = raw[skipped : len(raw) - (len(raw) - skipped) % 3]
        if len(whole) > 3:
            yield base64.b64encode(whole).decode()


@contextlib.contextmanager
def _process_group() -> t.Iterator[int]:
    """Its leader ends the group if we die. An orphan could write an old token over a later run's."""
    with subprocess.Popen(["/bin/sh", "-c", "read _; kill -9 0"], stdin=subprocess.PIPE, process_group=0) as leader:
        try:
            yield leader.pid
        finally:
            leader.kill()
