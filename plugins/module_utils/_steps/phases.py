"""The phases in which a person sees a run."""

from __future__ import annotations

import enum


class Phase(enum.Enum):
    """The value is the phase's title. The two words describe a server during the phase, and after it."""

    during: str
    after: str

    def __new__(cls, title: str, *words: str) -> Phase:
        phase = object.__new__(cls)
        phase._value_ = title
        phase.during, phase.after = words
        return phase

    SURVEY = "Survey", "surveying", "surveyed"
    LOCK = "Lock", "locking", "locked"
    STORE = "Store", "storing", "stored"
    PREPARE = "Prepare", "preparing", "prepared"
    SNAPSHOT = "Snapshot", "saving", "saved"
    ROTATE = "Rotate", "rotating", "rotated"
    REWRITE = "Rewrite", "rewriting", "rewritten"
    RESTART = "Restart", "restarting", "restarted"
    STOP = "Stop", "stopping", "stopped"
    RESET = "Reset", "resetting", "reset"
    START = "Start", "starting", "started"
    JOIN = "Join", "joining", "joined"
    REVOKE = "Revoke", "revoking", "revoked"
    REPLACE = "Replace", "replacing", "replaced"
    RENEW = "Renew", "restarting", "restarted"
    ENCRYPT = "Encrypt", "encrypting", "encrypted"
    RECONNECT = "Reconnect", "restarting", "restarted"
    AGENTS = "Agents", "updating", "updated"
    VERIFY = "Verify", "verifying", "verified"
    PODS = "Pods", "evicting", "evicted"

    @property
    def starts_server(self) -> bool:
        return self in (Phase.RESTART, Phase.START, Phase.JOIN, Phase.RENEW)
