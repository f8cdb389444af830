"""Marks for what a run leaves out, so that it lists them."""

import os

import pytest
from lab.real import REAL_K3S


def stand_in_only(need):
    return pytest.mark.skipif(bool(REAL_K3S), reason=f"only on the stand-in: it needs {need}")


# CI has no time for these. Each is a further case of something that it does test.
LONG = pytest.mark.skipif(not (REAL_K3S or os.environ.get("K3STOKEN_LONG_TESTS")), reason="set K3STOKEN_LONG_TESTS=1")


def long(*case):
    return pytest.param(*case, marks=LONG)
