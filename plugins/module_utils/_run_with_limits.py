"""Run a credential plugin, for a limited time and a limited output. AnsibleModule's runner limits neither."""

from __future__ import annotations

import os
import select
import subprocess
import time
import typing as t

_OUTPUT_LIMIT = 1 << 20


def run_bounded(
    argv: t.Sequence[str], variables: t.Mapping[str, str], timeout: float, *, interactive: bool, show_errors: bool
) -> tuple[int, str]:
    """Status 0 and the output, or another status, as a shell would give it, and how the command ended."""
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
        return 127, "was not found"
    with process:
        pipe = t.cast("t.IO[bytes]", process.stdout).fileno()
        try:
            while select.select([pipe], [], [], max(0, deadline - time.monotonic()))[0]:
                more = os.read(pipe, 1 << 16)
                if not more:
                    status = process.wait(max(0, deadline - time.monotonic()))
                    return status, f"ended with status {status}" if status else output.decode(errors="replace")
                output += more
                if len(output) > _OUTPUT_LIMIT:
                    return 1, "printed more than 1 MiB"
        except subprocess.TimeoutExpired:
            pass
        finally:
            process.kill()
    return 124, "took too long"
