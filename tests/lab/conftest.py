import pytest
from lab.cluster import Lab
from lab.folder_hosts import FolderHosts
from lab.real import REAL_K3S
from lab.system_hosts import SystemHosts


@pytest.fixture
def lab(tmp_path):
    """One list of tests holds both the stand-in and real k3s."""
    with Lab(tmp_path, SystemHosts if REAL_K3S else FolderHosts) as running:
        yield running
