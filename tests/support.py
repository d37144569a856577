"""Reference values and outside data for the tests."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
FROM_R = json.loads((REFERENCE / "from_r.json").read_text())


def external(name):
    """The path of a data file that may not be redistributed; skips the test if it is absent."""
    path = ROOT.parent / "shared" / "data" / "external" / name
    if not path.exists():
        pytest.skip(f"{name} may not be redistributed, and ../shared/data/external lacks it")
    return path
