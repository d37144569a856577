"""A term means what was written: in the fit, in a prediction and after loading."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import jaxph as jp

GRADES = ["low", "mid", "high", "top"]


def with_loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return fit, jp.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("term", "ordered", "expected"),
    [
        ("I(grade >= 'mid')", True, [10, 40, 40]),
        ("C('low' < grade < 'top')", True, [10, 40, 40]),
        ("where(grade > 'low', size, 0)", True, [10, 40, 40]),
        ("I(grade >= 'mid')", False, [30, 30, 30]),
        ("I(grade >= 'low')", False, [20, 20, 50]),
    ],
)
def test_labels_are_compared_in_the_order_of_the_fit(term, ordered, expected, tmp_path):
    grade = pd.Categorical(GRADES[:3], GRADES, ordered=ordered)
    data = pd.DataFrame({"grade": grade, "deaths": [10, 30, 50], "size": [None, 1, 1]})
    backwards = pd.Categorical(GRADES[:3], GRADES[::-1], ordered=True)
    for fit in with_loaded(jp.Poisson(f"deaths ~ {term}").fit(data), tmp_path):
        assert any("alphabet" in note for note in fit.notes) != ordered
        for labels in (grade, GRADES[:3], backwards):
            new = data.assign(grade=labels)
            assert_allclose(fit.predict(new)["estimate"], expected)
            assert_allclose(fit.predict(new.tail(1))["estimate"], expected[-1])
        if ordered:
            with pytest.raises(jp.DataError, match="new level 'Mid'"):
                fit.predict({"grade": ["Mid"], "size": [1]})


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("C(x)", pd.to_datetime(["2020-01-01", "2020-01-02"])),
        ("C(x)", pd.to_timedelta([1, 36], unit="h")),
        ("C(x)", [False, True]),
        ("C(x)", [0.1, 2.0]),
        ("x", pd.cut([1, 7], [0, 5, 10])),
        ("scale(x)", [1, 5]),
        ("poly(x, 1)", [1, 5]),
        ("bs(x, degree=1)", [1, 5]),
    ],
)
def test_one_row_is_predicted_as_it_was_fitted(term, values, tmp_path):
    data = pd.DataFrame({"x": values, "deaths": [10, 20]})
    for fit in with_loaded(jp.Poisson(f"deaths ~ {term}").fit(data), tmp_path):
        assert_allclose(fit.predict({"x": [data["x"][1]]})["estimate"], 20)


@pytest.mark.parametrize("term", ["bs(x, knots=[7, 3])", "bs(x, None, [7, 3])"])
def test_knots_in_any_order(term):
    x = np.linspace(0, 10, 30)
    y = BSpline([0] * 4 + [3, 7] + [10] * 4, [0, 1, 4, 2, 8, 5], 3)(x)
    fit = jp.LeastSquares(f"y ~ {term}", sd="sd").fit({"x": x, "y": y, "sd": np.ones(30)})
    assert_allclose(fit.params, [0, 1, 4, 2, 8, 5], atol=1e-8)


@pytest.mark.parametrize(
    "term",
    [
        "I(`class`)",
        "I(`None`)",
        "I(`area km²`)",
        "I(`µg`)",
        "I(आयु)",
        "I(`it's (a ~ b]`)",
        "I(`age` * `age group`)",
        "np.abs(`p`)",
        "I(`g` == 'g')",
        "I(g != '(0, 5]')",
        "1",
    ],
)
def test_any_name_or_label_can_be_written(term, tmp_path):
    names = ["class", "None", "area km²", "µg", "आयु", "it's (a ~ b]", "age group", "p", "1"]
    data = {name: [1, 2] for name in names} | {"age": [1, 1], "g": ["(0, 5]", "g"], "in": [10, 20]}
    written = "`1`" if term == "1" else term
    for fit in with_loaded(jp.Poisson(f"`in` ~ {written}").fit(data), tmp_path):
        assert fit.params[term] == pytest.approx(np.log(2))
        assert_allclose(fit.predict(data)["estimate"], [10, 20])


def test_backticks_in_outcomes_and_inflation():
    data = {"from": [0, 1], "to km²": [2, 4], "is": [1, 0], "class": [0, 1]}
    table = jp.tabulate("Surv(`from`, `to km²`, `is`) ~ C(`class`)", data, breaks=[0, 5])
    assert table[["class", "events", "exposure"]].to_numpy().tolist() == [[0, 1, 2], [1, 0, 3]]
    with pytest.raises(jp.DataError, match="no column 'for'"):
        jp.ZeroInflatedPoisson("`is` ~ 1", inflation="C(`for`)").fit(data)
