"""Time, as an object that tests can replace."""

from __future__ import annotations

import time
import typing as t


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
