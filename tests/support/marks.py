"""Marks for what a run leaves out, so that it lists them."""

import os

import pytest
from lab.real import DISTRIBUTION, REAL_BINARY


def stand_in_only(need):
    return pytest.mark.skipif(bool(REAL_BINARY), reason=f"only on the stand-in: it needs {need}")


# CI has no time for these. Each is a further case of something that it does test.
LONG = pytest.mark.skipif(
    not (REAL_BINARY or os.environ.get("K3STOKEN_LONG_TESTS")), reason="set K3STOKEN_LONG_TESTS=1"
)


def long(*case):
    return pytest.param(*case, marks=LONG)


def only_on(distribution):
    """The stand-in can be either."""
    return pytest.mark.skipif(bool(REAL_BINARY) and distribution != DISTRIBUTION, reason=f"only on {distribution}")


EACH_DISTRIBUTION = [DISTRIBUTION] if REAL_BINARY else ["rke2", long("k3s")]
