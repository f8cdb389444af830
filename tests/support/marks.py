"""Marks for what a run leaves out, so that it lists them."""

import pytest
from lab.real import DISTRIBUTION, REAL_BINARY


def stand_in_only(need):
    return pytest.mark.skipif(bool(REAL_BINARY), reason=f"only on the stand-in: it needs {need}")


# Not a job's main path or refusal, so `make test` leaves it to `make test-all`, which CI runs.
LONG = pytest.mark.long


def long(*case):
    return pytest.param(*case, marks=LONG)


# CI runs another variant of this scenario. Only `make matrix` and `make real` have the time for this one.
# Called with the id of a parameter, it is for that case alone.
VARIANT = pytest.mark.variant


def variant(*case, marks=()):
    return pytest.param(*case, marks=[VARIANT, *marks])


def only_on(distribution):
    """The stand-in can be either."""
    return pytest.mark.skipif(bool(REAL_BINARY) and distribution != DISTRIBUTION, reason=f"only on {distribution}")


EACH_DISTRIBUTION = [DISTRIBUTION] if REAL_BINARY else ["rke2", "k3s"]
