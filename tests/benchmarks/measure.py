"""What one command or call costs."""

import os
import statistics
import subprocess
import time
import typing


class Cost(typing.NamedTuple):
    seconds: float
    cpu: float
    megabytes: float


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def cost_of(command, env=None):
    start = time.perf_counter()
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, env=env) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} ended with status {process.returncode}")
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def side_by_side(commands, rounds, env=None):
    """The median cost of each, taking turns, after one round that warms the caches."""
    costs = [[cost_of(command, env) for command in commands] for _ in range(rounds + 1)][1:]
    return [Cost(*map(statistics.median, zip(*each, strict=True))) for each in zip(*costs, strict=True)]


def compared(what, other, turns):
    """The lines for turns of (the other's seconds, ours)."""
    yield "each turn: " + ", ".join(f"{ours:.1f} against {theirs:.1f} s" for theirs, ours in turns)
    theirs, ours = map(statistics.median, zip(*turns, strict=True))
    yield f"{what}: {ours:.1f} s; {other} {theirs:.1f} s; {ours / theirs:.2f}x"
