import os
import warnings

import pytest
from lab.cluster import Lab
from lab.system_hosts import SystemHosts, why_unavailable


def system_lab(folder):
    reason = why_unavailable()
    if reason and os.environ.get("K3STOKEN_REQUIRE_SYSTEM_HOSTS"):
        pytest.fail(f"System hosts are required here, and {reason}.")
    if reason:
        warnings.warn(f"SYSTEM HOSTS WERE NOT TESTED: {reason}.", stacklevel=1)
        pytest.skip(f"SYSTEM HOSTS WERE NOT TESTED: {reason}.")
    return Lab(folder, SystemHosts)


@pytest.fixture
def lab(tmp_path):
    with system_lab(tmp_path) as running:
        yield running


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    """For tests that leave their cluster healthy. Mark the module with an xdist_group."""
    with system_lab(tmp_path_factory.mktemp("lab")) as running:
        yield running
