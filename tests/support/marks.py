"""Marks for what real k3s cannot show, so that a run on it lists what it left out."""

import pytest
from lab.real import REAL_K3S


def stand_in_only(need):
    return pytest.mark.skipif(bool(REAL_K3S), reason=f"only on the stand-in: it needs {need}")
