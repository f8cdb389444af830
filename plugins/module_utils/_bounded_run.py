"""Run a credential plugin, for a limited time and a limited output. AnsibleModule's runner limits neither."""

from __future__ import annotations

import os
import select
import subprocess
import time
import typing as t

TOO_SLOW, NOT_FOUND, TOO_MUCH = 124, 127, 256
_OUTPUT_LIMIT = 1 << 20


def run_bounded(
    argv: t.Sequence[str], variables: t.Mapping[str, str], timeout: float, *, interactive: bool, show_errors: bool
) -> tuple[int, str]:
    deadline, output = time.monotonic() + timeout, b""
    try:
        process = subprocess.Popen(  # pylint: disable=ansible-bad-function
            argv,
            stdin=None if interactive else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=None if show_errors else subprocess.DEVNULL,
            env={**os.environ, **variables},
        )
    except (OSError, ValueError):
        return NOT_FOUND, ""
    with process:
        pipe = t.cast("t.IO[bytes]", process.stdout).fileno()
        try:
            while select.select([pipe], [], [], max(0, deadline - time.monotonic()))[0]:
                more = os.read(pipe, 1 << 16)
                if not more:
                    return process.wait(max(0, deadline - time.monotonic())), output.decode(errors="replace")
                output += more
                if len(output) > _OUTPUT_LIMIT:
                    return TOO_MUCH, ""
        except subprocess.TimeoutExpired:
            pass
        finally:
            process.kill()
    return TOO_SLOW, ""
