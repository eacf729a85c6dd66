"""Data for tests that the package does not ship."""

import os
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def unshipped(name):
    """A data set whose terms keep it out of the project. The test is skipped without it."""
    folder = Path(os.environ.get("CIPY_EXTRA_DATA", ROOT.parent / "shared" / "data"))
    if not (path := folder / f"{name}.csv.gz").exists():
        pytest.skip(f"{name}.csv.gz is not in CIPY_EXTRA_DATA")
    return pd.read_csv(path)
