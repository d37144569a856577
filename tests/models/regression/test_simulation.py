import numpy as np
import pandas as pd
import pytest
from regression_cases import NAMES, OUTCOMES, model

import jaxph as jp


@pytest.mark.parametrize("name", NAMES)
def test_draws_have_the_models_mean_and_variance(name, data):
    fit, count = model(name).fit(data), 100_000
    new = pd.DataFrame({"x": np.zeros(count), "group": "a", "time": 2.0})
    drawn, linear = fit.simulate(new, seed=1)[OUTCOMES[name]], fit.params["Intercept"]
    mean, chance = 2 * np.exp(linear), 1 / (1 + np.exp(-linear))
    kept = 1 / (1 + np.exp(fit.params.get("inflation:Intercept", 0)))
    mean, variance = {
        "poisson": (mean, mean),
        "negative_binomial": (mean, mean + fit.params.get("alpha", 0) * mean**2),
        "zero_inflated": (kept * mean, kept * mean * (1 + (1 - kept) * mean)),
        "logistic": (chance, chance * (1 - chance)),
        "least_squares": (linear, fit.deviance / fit.df_resid),
    }[name]
    assert abs(drawn.mean() - mean) < 4 * np.sqrt(variance / count)
    assert drawn.var() == pytest.approx(variance, rel=0.03)


def test_a_seed_repeats_and_the_other_columns_stay(data):
    fit = model("poisson").fit(data)
    first = fit.simulate(seed=1)
    assert first.equals(fit.simulate(seed=1)) and not first.equals(fit.simulate(seed=2))
    pd.testing.assert_frame_equal(first.drop(columns="count"), data.drop(columns="count"))


def test_frequencies_come_repeated(data):
    drawn = model("poisson").fit(data, weights="repeats").simulate(seed=1)
    assert drawn["x"].tolist() == data["x"].repeat(data["repeats"]).tolist()
    assert (drawn["repeats"] == 1).all()
    with pytest.raises(jp.DataError, match="whole frequencies"):
        model("poisson").fit(data, weights="time").simulate(seed=1)


def test_an_outcome_that_is_an_expression_gets_its_own_column(data):
    drawn = jp.Logistic("count > 3 ~ x + group").fit(data).simulate(seed=1)
    assert set(drawn["simulated"]) == {0, 1} and drawn["count"].equals(data["count"])
