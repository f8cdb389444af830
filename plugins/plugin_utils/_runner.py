"""How the kubectl plugin runs commands for the core."""

from __future__ import annotations

import subprocess
import typing as t

from ..module_utils._node.machine import Completed


def run_command(argv: t.Sequence[str], timeout: float) -> Completed:
    try:
        done = subprocess.run(
            argv, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=timeout, check=False
        )
    except subprocess.TimeoutExpired:
        return Completed(124, "", f"no answer in {timeout:g} s")
    except OSError as error:
        return Completed(127, "", str(error.strerror))
    return Completed(done.returncode, done.stdout, done.stderr)
