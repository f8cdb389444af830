"""Dates, as Go reads and writes them."""

from __future__ import annotations

import datetime
import re

_EPOCH = datetime.datetime(1970, 1, 1)
_RFC3339 = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)T(\d\d):(\d\d):(\d\d)([.,]\d+)?(?:Z|([+-])([01]\d|2[0-3]):([0-5]\d))",
    re.ASCII,
)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_HTTP_DATE = re.compile(rf"\w{{3}}, (\d\d) ({'|'.join(_MONTHS)}) (\d{{4}}) (\d\d:\d\d:\d\d) GMT", re.ASCII)


def timestamp(epoch: float) -> str:
    """In UTC, to the second. These sort as text."""
    return (_EPOCH + datetime.timedelta(seconds=epoch // 1)).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_timestamp(text: str) -> float | None:
    """Seconds since the epoch, or None if this is no RFC 3339 date."""
    match = _RFC3339.fullmatch(text)
    if not match:
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    fraction, sign, offset_hours, offset_minutes = match.groups()[6:]
    try:
        epoch = datetime.datetime(year, month, day, hour, minute, second, tzinfo=datetime.timezone.utc).timestamp()
    except ValueError:
        return None
    if sign:
        epoch -= int(sign + "1") * (int(offset_hours) * 3600 + int(offset_minutes) * 60)
    return epoch + (float("." + fraction[1:]) if fraction else 0.0)


def parse_http_date(text: str) -> float | None:
    match = _HTTP_DATE.fullmatch(text)
    return parse_timestamp(f"{match[3]}-{_MONTHS.index(match[2]) + 1:02}-{match[1]}T{match[4]}Z") if match else None
