"""A status on one screen."""

from __future__ import annotations

import textwrap
import typing as t

from ...module_utils._audit.ca_checks import RevocationStatus, ages_line, span
from ...module_utils._audit.certificate_checks import HostExpiry
from ...module_utils._audit.status import AgeCheck, BootstrapStatus, NodeCounts, Status, TokenStatus
from ...module_utils._printable_text import listing, printable
from .._text_layout import table_lines

_WIDTH, _MOST_ROWS = 80, 5
_SOURCES = {"api": "the API alone", "server": "this server", "fleet": "the hosts"}
_RUNS = {"under-way": "Under way", "half-done": "Half done", "cut-short": "Cut short", "out-of-step": "Out of step"}


def status_lines(status: Status) -> t.Iterator[str]:
    nodes, tokens, snapshot = status["nodes"], status["tokens"], status["last_snapshot"]
    counted = "unknown" if nodes["total"] is None else f"{nodes['total']}, of which {nodes['ready']} Ready"
    yield f"Nodes: {counted}. Seen from {_SOURCES[status['source']]}."
    yield ""
    rows = [_row(token, nodes) for token in tokens[:_MOST_ROWS]]
    yield from table_lines([("TOKEN", "FINGERPRINT", "STATE", "AGE", "HELD BY"), *rows])
    yield from _rest(tokens, "")
    if snapshot:
        yield f"At the last etcd snapshot, {snapshot['taken']}, it was {snapshot['fingerprint']}."
    yield ""
    yield from _expiry_lines(status["certificates"])
    yield from _wrapped(ages_line(status["authorities"]))
    yield from _revocation_lines(status["last_revocation"])
    yield from _bootstrap_lines(status["bootstrap_tokens"])
    if status["runs"] == []:
        yield "Runs: none is under way or half done" + ("." if _saw_all(nodes) else ", on the nodes that were seen.")
    for run in status["runs"] or ():
        advice = "Only if it is dead:" if run["state"] == "under-way" else "To finish it:"
        yield from _wrapped(f"{_RUNS[run['state']]}: {run['detail']} {advice}")
        yield from _command_lines(run["command"])
        if run["state"] != "out-of-step":
            yield "  Add any -e variables that the run had."
    if status["max_age"]:
        yield _age_line(status["max_age"])
    for warning in status["warnings"]:
        text, colon, command = warning.rpartition(": kubectl ")
        yield from [*_wrapped(f"{text}:"), *_command_lines(f"kubectl {command}")] if colon else _wrapped(warning)
    if status["unknown"]:
        yield from ("", "Not known:")
    for gap in status["unknown"]:
        yield from _wrapped(f"- {gap}")


def _age_line(check: AgeCheck) -> str:
    verdicts = {
        "ok": "met.",
        "exceeded": "not met. A token in use is older: rotate it.",
        "unknown": "not met, since a token's age is unknown.",
    }
    return f"--max-age: {verdicts[check['verdict']]}"


def _saw_all(nodes: NodeCounts) -> bool:
    return nodes["seen"] == nodes["total"]


def _row(token: TokenStatus, nodes: NodeCounts) -> tuple[str, ...]:
    age, held = token["age_seconds"], token["held_by"]
    old = "?" if age is None else span(age) + "+" * (token["age_from"] == "passwd")
    count = "?" if held is None else f"{held}{'+' * (not _saw_all(nodes))}"
    total = "?" if nodes["total"] is None else nodes["total"]
    return token["role"] or "?", token["fingerprint"] or "?", token["state"] or "?", old, f"{count} of {total}"


def _expiry_lines(hosts: list[HostExpiry]) -> t.Iterator[str]:
    """Hosts whose first certificate ends on the same day share a line."""
    by_day: dict[str, list[HostExpiry]] = {}
    for host in hosts:
        by_day.setdefault((host["expires"] or "")[:10], []).append(host)
    for day, alike in list(by_day.items())[:_MOST_ROWS]:
        left, names = alike[0]["seconds_left"] or 0, sorted(host["host"] for host in alike)
        when = f"{day} ({f'in {span(left)}' if left > 0 else 'past'})" if day else "unknown"
        yield from _wrapped(f"First certificate expiry: {when} on {listing(names)}.")
    yield from _rest(by_day, "")


def _revocation_lines(last: RevocationStatus | None) -> list[str]:
    """An unfinished revocation is among the runs."""
    if not last or last["state"] == "unfinished":
        return []
    undone = " A restore has undone it, so what was revoked works again: revoke anew." * (last["state"] == "undone")
    return _wrapped(f"Last revocation: {last['mode']}, at {last['begun']}.{undone}")


def _bootstrap_lines(tokens: BootstrapStatus | None) -> t.Iterator[str]:
    if tokens is None:
        yield "Bootstrap tokens: unknown."
        return
    expiring = tokens["expiring"]
    said = [f"Bootstrap tokens: {tokens['total'] or 'none'}."]
    said += [f"Without expiry: {tokens['never_expire']}."] if tokens["never_expire"] else []
    said += [f"Expired or malformed: {tokens['unusable']}."] if tokens["unusable"] else []
    said += [f"Nodes that joined with one: {tokens['held_by']}."] if tokens["held_by"] else []
    said += [f"Expiring within {span(tokens['within_seconds'])}: {len(expiring) or 'none'}."] if tokens["total"] else []
    yield from _wrapped(" ".join(said))
    for token in expiring[:_MOST_ROWS]:
        line = f"  {token['id']}  in {span(token['seconds_left']):<5} {token['expires']}  {token['name'] or ''}"
        yield line[:_WIDTH].rstrip()
    yield from _rest(expiring, "  ")


def _rest(rows: t.Sized, indent: str) -> list[str]:
    return [f"{indent}and {len(rows) - _MOST_ROWS} more, which -o json lists"] if len(rows) > _MOST_ROWS else []


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _command_lines(command: str) -> list[str]:
    """It must still run when pasted, so it is broken only between words, and not at all where it has quotes."""
    if "'" in command:
        return [f"    {command}"]
    *lines, last = textwrap.wrap(command, _WIDTH - 6, break_long_words=False, break_on_hyphens=False)
    return [*(f"    {line} \\" for line in lines), f"    {last}"]
