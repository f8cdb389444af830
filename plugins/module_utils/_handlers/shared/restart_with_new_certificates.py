"""Restart a server until it serves new certificates. k3s may take an old one back, which costs another start."""

from __future__ import annotations

import typing as t

from ..._errors import NodeError
from ..._server.start_service import ServiceStart
from ..step_context import StepContext
from .restart_server import RestartGoal

_MOST_STARTS = 4
_SECRET_TIMEOUT = 5.0  # Servers first pass the serving certificate to and fro.


class StartAgainError(NodeError):
    """A problem that only another start can fix."""

    def __init__(self, symptom: str) -> None:
        super().__init__(f"This server {symptom}", "Run again.")
        self.symptom = symptom


class NewCertificatesGoal(RestartGoal):
    def __init__(self, context: StepContext, *, wait_ready: bool, together: bool) -> None:
        super().__init__(context.server, context.timeouts)
        self.wait_ready = wait_ready
        self._together = together

    def prepare_first_start(self) -> None:
        raise NotImplementedError

    def prepare_another_start(self) -> None:
        raise NotImplementedError

    def has_old_serving_certificate(self) -> bool:
        raise NotImplementedError

    def finish(self) -> list[str]:
        """Called once the goal holds. Returns the result, in words."""
        raise NotImplementedError

    def restart(self) -> list[str]:
        self.prepare_first_start()
        if self._together:
            self.server.service.restart()
            return ["restarting"]
        return self.wait()

    def wait(self) -> list[str]:
        """A server that restarts together with others has been started already."""
        server, done = self.server, []
        for attempt in range(_MOST_STARTS):
            watch = self.watch_one_start()
            start = ServiceStart(server.node, server.clock, server.known(), under_way=self._together and not attempt)
            try:
                start.wait_until_steady(self.problem, self.timeouts, meanwhile=watch)
                break
            except StartAgainError as error:
                if attempt == _MOST_STARTS - 1:
                    raise
                self.prepare_another_start()
                done.append(f"restarted again, since it {error.symptom}")
        return [*done, *self.finish()]

    def watch_one_start(self) -> t.Callable[[], None]:
        """The function raises StartAgainError."""
        clock = self.server.clock
        last_good = clock.monotonic()

        def watch() -> None:
            nonlocal last_good
            if not self.has_old_serving_certificate():
                last_good = clock.monotonic()
            elif clock.monotonic() - last_good > _SECRET_TIMEOUT:
                raise StartAgainError("took its old serving certificate back")

        return watch
