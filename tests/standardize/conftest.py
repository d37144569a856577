"""The tables of Berry and Harrison (2005), chapter 2."""

import pandas as pd
import pytest

_AGES = ["0-24", "25-59", "60+"]


@pytest.fixture
def state():
    """The standard of table 2.1."""
    people = pd.Series([176131, 3021675, 641842])
    return pd.DataFrame({"age": _AGES, "weight": people, "rate": [1142, 25799, 11519] / people})


@pytest.fixture
def nations():
    """Section 2.8: Sweden and Panama in 1962."""
    return pd.DataFrame(
        {
            "nation": pd.Categorical(["Sweden"] * 3 + ["Panama"] * 3, ["Sweden", "Panama"]),
            "age": ["0-29", "30-59", "60+"] * 2,
            "deaths": [3523, 10928, 59104, 3904, 1421, 2456],
            "person_years": [3145000, 3057000, 1294000, 741000, 275000, 59000],
        }
    )
