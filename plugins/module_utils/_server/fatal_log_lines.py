"""The lines with which k3s dies or stalls at start, and what each one means."""

from __future__ import annotations

import re
import typing as t

from .._advised_commands import SYNC
from .._printable_text import printable

_SYNC = f"To find the datastore's token and put it in place, run: {SYNC}"


class Cause(t.NamedTuple):
    marker: str
    meaning: str
    next_step: str
    lasting: bool = True  # Another start cannot help.


NEWER_ON_DISK = Cause(
    "newer than datastore",
    "the named file differs from the datastore's copy and is newer, so k3s will not start over it",
    "If the datastore's copy is the right one, move the file aside. Then run again.",
)
WRONG_TOKEN = Cause(
    "encrypted with different token",
    "the token that this server started with is not the one that its datastore is encrypted with",
    _SYNC,
)
_CAUSES = (
    NEWER_ON_DISK,
    WRONG_TOKEN,
    Cause("message authentication failed", "the token does not decrypt the datastore's bootstrap data", _SYNC),
    Cause(
        "Cannot use two forms of the same flag",
        "a flag is given in both its short and its long form",
        "Remove one of them, then run again.",
    ),
    Cause(
        "critical configuration value mismatch",
        "a setting that all servers must share differs on this one",
        "The lines above it in the log name the setting. Correct it, then run again.",
    ),
    *(
        Cause(marker, "k3s, or a part of Kubernetes, was given a flag that it lacks", "Correct it, then run again.")
        for marker in ("unknown flag", "flag provided but not defined")
    ),
    Cause(
        "duplicate node name found",
        "etcd still has a member of this name",
        "If this host replaces that server, join it with k3stoken_replace_nodes. Else give it a name of its own.",
    ),
    Cause(
        "Node password rejected",
        "the cluster knows this node's name under another node password",
        "Give the node a name of its own, or delete the old Node if this host replaces it.",
    ),
    Cause(
        "CA hash does not match",
        "the token names another cluster's CA",
        "Check the server URL and the token, then run again.",
    ),
    *(
        Cause(
            marker,
            "the server named by `server:` refuses this token, most likely since it has not restarted yet",
            "Run again once the servers that hold the datastore have restarted.",
            lasting=False,
        )
        for marker in ("not authorized", "401 Unauthorized")
    ),
)
_OTHER = Cause("", "k3s stopped for a reason that is not about tokens", "Fix that, then run again.", lasting=False)
_FATAL = re.compile(r"level=(?:fatal|panic)|^panic:|Shutdown request received|^Error: |Incorrect Usage|FATA\[")
_STALLED = re.compile(r"Waiting to retrieve|Failed to validate connection")
_SECRET = re.compile(r"(K10[0-9a-f]{64}::)[^\s\"']+|\b([a-z0-9]{6}\.)[a-z0-9]{16}\b")


class FatalLine(t.NamedTuple):
    text: str
    cause: Cause


def find_fatal(lines: t.Sequence[str], secrets: t.Iterable[str]) -> FatalLine | None:
    """The last line that we can explain, else the last fatal one, with secrets and control characters taken out."""
    found = [
        FatalLine(line, next((cause for cause in _CAUSES if cause.marker in line), _OTHER))
        for line in reversed(lines)
        if _FATAL.search(line) or _STALLED.search(line)
    ]
    if not found:
        return None
    text, cause = next((line for line in found if line.cause is not _OTHER), found[0])
    text = _SECRET.sub(r"\1\2********", text)
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "********")
    return FatalLine(printable(text.strip())[:1000], cause)
