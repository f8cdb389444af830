"""Time, as an object that tests can replace, and how much of it a node gets."""

from __future__ import annotations

import time
import typing as t


class Timeouts(t.NamedTuple):
    """Seconds that a node gets to come back, and that it must then stay well."""

    timeout: float = 300.0
    settle: float = 3.0


class Clock:
    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def poll(self, seconds: float, interval: float = 0.25) -> t.Iterator[float]:
        """Yield the time spent so far, at once and then at every interval, until `seconds` have passed."""
        start = self.monotonic()
        yield 0.0
        while self.monotonic() - start < seconds:
            self.sleep(interval)
            yield self.monotonic() - start
