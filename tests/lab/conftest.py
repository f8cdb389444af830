import functools

import pytest
from lab.cluster import Lab
from lab.folder_hosts import FolderHosts
from lab.real import REAL_BINARY
from lab.system_hosts import SystemHosts


@pytest.fixture(scope="module")
def new_lab():
    """One list of tests holds both the stand-in and real k3s."""
    return functools.partial(Lab, kind=SystemHosts if REAL_BINARY else FolderHosts, quick=True)
