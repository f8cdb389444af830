"""Marks for what a run leaves out, so that it lists them."""

import os

import pytest
from lab.real import DISTRIBUTION, REAL_BINARY


def stand_in_only(need):
    return pytest.mark.skipif(bool(REAL_BINARY), reason=f"only on the stand-in: it needs {need}")


# Not a job's main path or refusal, so `make test` leaves it to `make test-all`, which CI runs.
LONG = pytest.mark.long


def long(*case):
    return pytest.param(*case, marks=LONG)


def variant(*case, **options):
    """Another variant of a scenario that CI runs. Only `make matrix` and `make real` have the time for it."""
    is_run = REAL_BINARY or os.environ.get("K3STOKEN_FULL_MATRIX")
    marks = [pytest.mark.variant, pytest.mark.skipif(not is_run, reason="a variant for `make matrix`")]
    return pytest.param(*case, marks=[*marks, *options.pop("marks", ())], **options)


def only_on(distribution):
    """The stand-in can be either."""
    return pytest.mark.skipif(bool(REAL_BINARY) and distribution != DISTRIBUTION, reason=f"only on {distribution}")


EACH_DISTRIBUTION = [DISTRIBUTION] if REAL_BINARY else ["rke2", "k3s"]
