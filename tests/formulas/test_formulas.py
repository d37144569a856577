"""What a formula may hold, and the columns that it gives."""

import contextlib

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from regression_cases import simulated

import jaxph as jp
from jaxph._columns.table import Table
from jaxph._formulas.design import Design
from jaxph._formulas.terms import parse_terms


def rows(seed=0):
    data = simulated(seed, n=60)
    kind = pd.Categorical(np.where(data["flag"], "low", "high"), ["low", "unused", "high"])
    return data.assign(kind=kind.remove_unused_categories(), **{"odd name": data["time"]})


def learn(terms, data):
    design, matrix, _ = Design.learn(parse_terms(terms), Table(data))
    return design, pd.DataFrame(matrix.T, columns=design.names)


@pytest.mark.parametrize(
    "terms",
    [
        "x + group",
        "0 + group + kind",
        "group * kind * x - 1",
        "group:kind",
        "x + x:group + time:kind:group",
        "(x + group + kind) ** 2",
        "group / x",
        "C(repeats) * time",
        "C(group, contr.treatment('b')) + C(kind, Treatment('high'))",
        "C(group, levels=['c', 'a', 'b'])",
        "C(group, contr.sum) * x + C(kind, contr.SAS)",
        "C(group, contr.helmert)",
        "C(group, contr.diff)",
        "C(group, contr.poly)",
        "log(time) + np.exp(x) + I(x ** 2) + {x / time} + `odd name` + np.log10(`odd name`)",
        "bs(time, df=5, extrapolation='extend') * kind",
        "bs(time, knots=[2, 3], degree=2, lower_bound=0, upper_bound=5)",
        "cr(x, df=4) + cc(time, df=3, lower_bound=0, upper_bound=5)",
        "cr(x, df=4, constraints='center')",
        "poly(x, 3) + center(time):group + scale(value)",
        "I((x > 0) & (group == 'a')) + np.where(x > 0, x, time) + np.maximum(x, 0)",
    ],
)
def test_the_design_is_formulaics(terms):
    expected = formulaic.model_matrix(terms, rows(), context={"np": np})
    design, found = learn(terms, rows())
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected, dtype=float), atol=1e-12)
    new = rows(1)[:7]
    np.testing.assert_allclose(
        design.matrix(Table(new)).T,
        np.asarray(expected.model_spec.get_model_matrix(new, context={"np": np}), dtype=float),
        atol=1e-12,
    )


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(n in [1, 3])", [1, 0, 1]),
        ("I(1 < n <= 3 and not n == 2)", [0, 0, 1]),
        ("I(n // 2 + n % 2)", [1, 1, 2]),
        ("I(small * small)", [10_000, 14_400, 0]),
        ("I(small + small)", [200, 240, 0]),
        ("days(day - date('2020-01-01'))", [0, 31, 366]),
        ("floor(years(day) + 0.01)", [2020, 2020, 2021]),
    ],
)
def test_expressions(term, expected):
    day = pd.to_datetime(["2020-01-01", "2020-02-01", "2021-01-01"])
    data = pd.DataFrame({"n": [1, 2, 3], "small": np.int8([100, 120, 0]), "day": day})
    assert learn(f"0 + {term}", data)[1].iloc[:, 0].tolist() == expected


@pytest.mark.parametrize(
    "expression",
    [
        "open({path!r}, 'w')",
        "np.savetxt({path!r}, x)",
        "x.to_csv({path!r})",
        "I(x.real)",
        "I(x[0])",
        "I((lambda: x)())",
        "I([v for v in x])",
        "I(f'{{x}}')",
        "I((y := x))",
        "log(*x)",
        "bs(x, _state=x)",
        "bs(x, **x)",
    ],
)
def test_anything_off_the_whitelist_is_refused_before_any_data_are_read(expression, tmp_path):
    text = expression.format(path=str(tmp_path / "written"))
    for formula in (f"count ~ {text}", f"{text} ~ x"):
        with pytest.raises(jp.DataError):
            jp.Poisson(formula)
    with pytest.raises(jp.DataError):
        jp.ZeroInflatedPoisson("count ~ x", inflation=text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("count ~ tme", "Did you mean 'time'"),
        ("count ~ lgo(time)", "Did you mean 'log'"),
        ("count ~ log(group)", "computes with text"),
        ("count ~ I(x == 'a')", "compares numbers"),
        ("count ~ log(time, x)", "takes 1 argument"),
        ("count ~ C(group, Treatment('z'))", "not in the data"),
        ("count ~ .", "Name the columns"),
        ("count ~ 0", "no terms"),
        ("count ~ x | time", "several parts"),
        ("count", "outcome ~ terms"),
        ("group ~ x", "must hold numbers"),
        ("Surv(time, flag) ~ x", "hazard models"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Poisson(formula).fit(rows())


def test_a_long_column_of_text_gives_the_levels_of_a_short_one():
    labels = ["b", "".join(["a", "b"]), None, "ab", np.nan, "b"]
    values = Table(pd.DataFrame({"text": pd.Series(labels * 5000, dtype=object)}))["text"]
    assert list(values.categories) == ["ab", "b"]
    assert values.codes.tolist() == [1, 0, -1, 0, -1, 1] * 5000


ATOMS = st.sampled_from(
    ["x", "time", "group", "kind", "flag", "0", "1", "2.5", "'a'", "None", "[1, 2]", "[]", "1e999"]
)
CALLS = [
    "I",
    "C",
    "log",
    "bs",
    "cr",
    "cc",
    "poly",
    "scale",
    "days",
    "date",
    "contr.sum",
    "Treatment",
]
SIGNS = ["+", "-", "*", ":", "/", "**", "==", "<", "&", "%", " in ", " and "]
TERMS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from(SIGNS), inner)
        | st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(TERMS | st.text("x~+-*:()[]{}`'1., IC", max_size=12))
def test_any_formula_gives_a_finite_design_or_a_data_error(terms):
    with contextlib.suppress(jp.DataError):
        assert np.isfinite(learn(terms, ROWS)[1].to_numpy()).all()


ROWS = rows()
