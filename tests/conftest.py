import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
RELEASED = Path(__file__).parent / "api" / "released"
"""Samples that were published with a release. They are never edited."""


def unavailable(reason):
    """Skip a test whose needs are missing here; in CI, that is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def cme():
    """The folder of CME's schemas, configuration files and real captures."""
    if not (SHARED / "cme").is_dir():
        unavailable("needs ../shared, the folder of CME's reference files")
    return SHARED / "cme"
