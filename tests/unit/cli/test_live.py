"""The live view, from events alone."""

import io

import pytest
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.live.drawing import draw
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.live.run_state import RunState
from rich.console import Console

PHASES = ["Lock", "Lock", "Restart", "Restart", "Agents", "Verify"]


def began(task, host):
    return {"event": "began", "task": task, "host": host, "awaited": "to restart"}


def ended(task, host, message="fine", failed=False, last=False):
    return {"event": "ended", "task": task, "host": host, "failed": failed, "message": message, "last": last}


def shown(*events, servers=("s1", "s2"), width=80, ascii_only=False):
    run = RunState(0)
    for event in [{"event": "planned", "phases": PHASES, "servers": list(servers), "agents": 1000}, *events]:
        run.apply(event, 10)
    console = Console(file=io.StringIO(), width=width)
    console.print(draw(run, 75, ascii_only=ascii_only))
    return [" ".join(line.split()) for line in console.file.getvalue().splitlines() if line.strip()]


def test_a_wait_names_its_host_and_its_length():
    lines = shown(began(0, "s1"), ended(0, "s1", "locked by run 1"), began(2, "s2"))

    assert lines[:3] == [
        "✓ Survey ✓ Lock ◐ Restart · Agents · Verify",
        "· s1 locked locked by run 1",
        "◐ s2 restarting 1 min 5 s",
    ]
    assert lines[-1].startswith("Waiting for s2 to restart, since ")


def test_a_failure_marks_its_phase_and_leaves_the_later_ones_untried():
    lines = shown(began(2, "s1"), ended(2, "s1", "it died\nmore", failed=True), {"event": "finished", "failed": True})

    assert "✗ Restart · Agents · Verify" in lines[0]
    assert (lines[1], lines[-1]) == ("✗ s1 failed it died", "Failed after 10 s.")


def test_agents_are_counted_and_not_listed():
    done = [
        event for number in range(7) for event in (began(4, f"a{number}"), ended(4, f"a{number}", failed=number < 2))
    ]

    lines = shown(*done, began(4, "a8"), began(4, "a9"))

    assert lines[3].startswith("✗ Agents 5/1000")
    assert lines[3].endswith("2 failed")
    assert lines[4].startswith("Waiting for a8 and 1 more to restart")


@pytest.mark.parametrize("width", [40, 80, 120])
def test_a_hosts_text_stays_text_and_its_name_stays_in_view(width):
    host = "[red]s1"

    lines = shown(began(0, host), ended(0, host, "\x1b[2J[/] " + "long " * 60), servers=[host], width=width)

    assert [line for line in lines if line.startswith("· [red]s1 locked \\x1b[2J[/]")]


def test_a_terminal_without_unicode_gets_marks_that_it_has():
    assert shown(began(0, "s1"), ascii_only=True)[0] == "+ Survey | Lock . Restart . Agents . Verify"
