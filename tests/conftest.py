import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of outside plants and polyhedra; tests that need it skip without it."""
    if not os.environ.get("POLYOBS_DATA"):
        pytest.skip("POLYOBS_DATA is not set")
    return Path(os.environ["POLYOBS_DATA"]).resolve()
