import functools
import os
import warnings

import pytest
from lab.cluster import Lab
from lab.system_hosts import SystemHosts, why_unavailable


@pytest.fixture(scope="module")
def new_lab():
    reason = why_unavailable()
    if reason and os.environ.get("K3STOKEN_REQUIRE_SYSTEM_HOSTS"):
        pytest.fail(f"System hosts are required here, and {reason}.")
    if reason:
        warnings.warn(f"SYSTEM HOSTS WERE NOT TESTED: {reason}.", stacklevel=1)
        pytest.skip(f"SYSTEM HOSTS WERE NOT TESTED: {reason}.")
    return functools.partial(Lab, kind=SystemHosts, quick=True)
