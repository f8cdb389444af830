import functools
import os

import hypothesis
import pytest
from lab.cluster import Lab
from lab.real import REAL_BINARY

pytest.register_assert_rewrite("support")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # Before `-m` picks.
def pytest_collection_modifyitems(items):
    """The fault matrices are known by this name, here and to `make matrix`."""
    for item in items:
        if item.name.startswith("test_one_rerun_finishes") and "new_lab" in item.fixturenames:
            item.add_marker(pytest.mark.long)
        variant = item.get_closest_marker("variant")
        is_left_out = variant and all(f"[{case}]" in item.name for case in variant.args)
        if is_left_out and not (REAL_BINARY or os.environ.get("K3STOKEN_FULL_MATRIX")):
            item.add_marker(pytest.mark.skip(reason="a variant for `make matrix`"))


@pytest.fixture(scope="module")
def new_lab():
    return functools.partial(Lab, quick=True)


@pytest.fixture
def lab(new_lab, tmp_path):
    with new_lab(tmp_path) as running:
        yield running


@pytest.fixture(scope="module")
def shared_lab(new_lab, tmp_path_factory):
    """For tests that leave their cluster healthy. Mark the module with an xdist_group."""
    with new_lab(tmp_path_factory.mktemp("lab")) as running:
        yield running
