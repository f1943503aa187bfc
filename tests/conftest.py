import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real files that docs/development.md lists."""
    folder = os.environ.get("RBFPU_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("RBFPU_DATA does not name the folder of real data")
    return Path(folder)
