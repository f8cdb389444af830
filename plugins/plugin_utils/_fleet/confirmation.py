"""A plan that loses data is carried out only once the user has agreed to it."""

from __future__ import annotations

import pathlib
import typing as t

from ...module_utils._advised_commands import option
from ...module_utils._errors import RefusedError
from .role_variables import Variables

# The kubectl plugin shows the plan in check mode, asks, and runs again. This file ties the second run to the first.
CONSENT_FILE = "__k3stoken_consent_file"


def check_confirmation(needed: str | None, given: Variables, task_vars: t.Mapping[str, t.Any], *, check: bool) -> None:
    shown = pathlib.Path(task_vars[CONSENT_FILE]) if CONSENT_FILE in task_vars else None
    if check and shown:
        shown.write_text(needed or "", encoding="ascii")
    if check or not needed:
        return
    if shown and shown.read_text(encoding="ascii") != needed:
        raise RefusedError("The plan is no longer the one that you agreed to", "Run again.")
    if not given["confirm"]:
        raise RefusedError(
            "The plan above needs your confirmation", f"To carry out this plan, add {option('confirm')}."
        )
