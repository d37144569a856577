import pandas as pd
import pytest
from regression_cases import simulated


@pytest.fixture
def data():
    return simulated()


@pytest.fixture
def areas():
    """Twelve areas of 40 to 117 rows, their rows mixed together."""
    sizes = range(40, 120, 7)
    parts = [simulated(area, n).assign(area=area) for area, n in enumerate(sizes)]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
