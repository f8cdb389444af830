"""Marks for what a run leaves out, so that it lists them."""

import os

import pytest
from lab.real import REAL_K3S


def stand_in_only(need):
    return pytest.mark.skipif(bool(REAL_K3S), reason=f"only on the stand-in: it needs {need}")


def long(case):
    """A further case of a scenario, for which CI has no time."""
    is_wanted = REAL_K3S or os.environ.get("K3STOKEN_LONG_TESTS")
    return pytest.param(case, marks=pytest.mark.skipif(not is_wanted, reason="set K3STOKEN_LONG_TESTS=1"))
