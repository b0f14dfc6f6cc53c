import os
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference answers, which is kept beside the project."""
    if not (SHARED / "reference.json").exists():
        pytest.skip("the reference data (../shared) are not beside this checkout")
    return SHARED
