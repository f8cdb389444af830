"""How the kubectl plugin runs commands for the core."""

from __future__ import annotations

import subprocess
import typing as t

from ..module_utils._run_with_limits import run_bounded

_PLUGIN_TIMEOUT = 300.0  # Time enough to log in through a browser.


def run_command(argv: t.Sequence[str], timeout: float, **streams: t.Any) -> tuple[int, str, str]:
    streams = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, **streams}
    try:
        done = subprocess.run(argv, stdout=subprocess.PIPE, errors="replace", timeout=timeout, check=False, **streams)
    except subprocess.TimeoutExpired:
        return 124, "", f"no answer in {timeout:g} s"
    except (OSError, ValueError) as error:
        return 127, "", str(error)
    return done.returncode, done.stdout, done.stderr


def run_plugin(argv: t.Sequence[str], variables: t.Mapping[str, str], interactive: bool) -> tuple[int, str]:
    return run_bounded(argv, variables, _PLUGIN_TIMEOUT, interactive=interactive, show_errors=True)
