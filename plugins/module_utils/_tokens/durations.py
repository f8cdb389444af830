"""Durations as Go writes them, and also in days."""

from __future__ import annotations

import re

from .._errors import InputError

_NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "\u00b5s": 10**3,
    "\u03bcs": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "m": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86400 * 10**9,
}
_PART = rf"([0-9]{{1,20}}(?:\.[0-9]{{0,20}})?|\.[0-9]{{1,20}})({'|'.join(_NANOSECONDS)})"


def parse_duration(text: str) -> float:
    """In seconds."""
    if not re.fullmatch(rf"[-+]?(?:0|(?:{_PART})+)", text):
        raise InputError("That is not a duration", "Give numbers with units, such as 30m, 1h30m or 90d.")
    nanoseconds = sum(float(number) * _NANOSECONDS[unit] for number, unit in re.findall(_PART, text))
    if nanoseconds >= 2**63:
        raise InputError("That duration is too long", "Give one under 292 years.")
    return (-nanoseconds if text[0] == "-" else nanoseconds) / 10**9


def short_duration(seconds: float) -> str:
    """One truncated unit, as in the TTL column of `k3s token list`."""
    whole = int(seconds)
    if whole < -1:
        return "<invalid>"
    for unit, size in (("y", 365 * 86400), ("d", 86400), ("h", 3600), ("m", 60)):
        if whole >= size:
            return f"{whole // size}{unit}"
    return f"{max(whole, 0)}s"


def parse_period(text: str | None, name: str) -> float | None:
    """An optional duration that may not be negative. `name` begins the error's sentence."""
    if text is None:
        return None
    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise InputError(f"{name} is not valid: {error.cause}", error.next_step) from None
    if seconds < 0:
        raise InputError(f"{name} is negative", "Give a duration such as 90d.")
    return seconds
