"""How a module runs commands for the core, each with a time limit."""

from __future__ import annotations

import os
import selectors
import subprocess
import time
import typing as t

from ._run_with_limits import run_bounded

_PLUGIN_TIMEOUT = 60.0
_POLL = 0.2
_TIMED_OUT, _NOT_FOUND = 124, 127


def run_command(argv: t.Sequence[str], timeout: float) -> tuple[int, str, str]:
    """Returns when the command ends, even if a daemon that it started still holds its output open."""
    deadline = time.monotonic() + timeout
    try:
        process = subprocess.Popen(  # pylint: disable=ansible-bad-function
            argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    except OSError as error:
        return _NOT_FOUND, "", str(error.strerror)
    stdout, stderr = bytearray(), bytearray()
    with process, selectors.DefaultSelector() as pipes:
        for pipe, output in ((process.stdout, stdout), (process.stderr, stderr)):
            pipes.register(t.cast("t.IO[bytes]", pipe), selectors.EVENT_READ, output)
        while pipes.get_map() and time.monotonic() < deadline:
            has_ended = process.poll() is not None
            ready = pipes.select(0 if has_ended else _POLL)
            if has_ended and not ready:
                break
            for key, __ in ready:
                if more := os.read(key.fd, 1 << 16):
                    key.data.extend(more)
                else:
                    pipes.unregister(key.fileobj)
        try:
            status = process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            status = _TIMED_OUT
    return status, stdout.decode(errors="replace"), stderr.decode(errors="replace")


def run_plugin(argv: t.Sequence[str], variables: t.Mapping[str, str], interactive: bool) -> tuple[int, str]:
    return run_bounded(argv, variables, _PLUGIN_TIMEOUT, interactive=False, show_errors=False)
