"""The life expectancy of a piecewise fit, against sums worked on its rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp

ROWS = pd.DataFrame({"start": [0, 50], "end": [50, np.inf], "deaths": [40, 90], "time": [1e4, 2e3]})
MODEL = jp.PiecewiseExponential("Counts(start, end, deaths, time)")


def test_it_is_the_integral_of_survival_with_the_delta_method():
    def log_mean(age, young=0.004, old=0.045):
        alive = np.exp(-young * max(50 - age, 0))
        return np.log((1 - alive) / young + alive / old)

    found = MODEL.fit(ROWS).life_expectancy(ages=[0, 20, 70])
    for age, *values in found[["age", "estimate", "lower", "upper"]].to_numpy():
        moved = [log_mean(age, young=0.004 * np.exp(1e-7)), log_mean(age, old=0.045 * np.exp(1e-7))]
        error = np.sqrt(((np.array(moved) - log_mean(age)) / 1e-7) ** 2 @ [1 / 40, 1 / 90])
        assert_allclose(
            values, np.exp(log_mean(age) + 1.959964 * error * np.array([0, -1, 1])), 1e-6
        )


def test_it_needs_an_open_last_interval_with_events():
    with pytest.raises(jp.DataError, match=r"ends at 90\. Give a piecewise model"):
        MODEL.fit(ROWS.assign(end=[50, 90])).life_expectancy()
    with pytest.warns(jp.DataWarning, match="last interval has no events"):
        found = MODEL.fit(ROWS.assign(deaths=[40, 0])).life_expectancy()
    assert found[["estimate", "lower", "upper"]].isna().all(axis=None)
