import os
from pathlib import Path

import pytest
from hypothesis import settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Nipype otherwise asks the network for its latest version.
os.environ.update(NO_ET="1", NIPYPE_NO_ET="1")
# The workers of pytest-xdist fill the cores, so BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("shared_data") and not (SHARED / "data").is_dir():
        pytest.skip("the public data in ../shared is absent")


@pytest.fixture(scope="session")
def shared():
    return SHARED
