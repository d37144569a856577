"""No result claims more than the data show, and each says what it ignores."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from regression_cases import COUNT_NAMES, NAMES, model

import jaxph as jp

LIMITS = ["lower", "upper"]


def says(notes, words):
    return any(words in note for note in notes)


def any_model(name, terms="x + group"):
    """One of the nine models. The hazard models read `data` as a table of ages."""
    if name in NAMES:
        return model(name, terms)
    table = f"Counts(family, family + 1, spread, time) ~ {terms}"
    if name == "piecewise":
        return jp.PiecewiseExponential(table, breaks=[0, 10, 25])
    if name == "law":
        return jp.Parametric(table, transform="gompertz")
    if name == "competing":
        return jp.CompetingRisks(f"Surv(time, repeats) ~ {terms}", breaks=[0, 4])
    return jp.Custom(squares, {"x": 0.0})


def squares(params, rows):
    return -((rows["value"] - params["x"] * rows["x"]) ** 2) / 2


@pytest.mark.parametrize("name", [*NAMES, "piecewise", "law", "competing", "custom"])
def test_each_method_uses_the_sandwich_or_says_that_it_does_not(name, data):
    data = data[["x", "value", "family", "time"]] if name == "custom" else data
    for options in ({"robust": True}, {"cluster": "family"}, {"survey_weights": "time"}):
        fit, survey = any_model(name).fit(data, **options), "survey_weights" in options
        term = next(t for t in fit.params.index if "x" in t)
        estimate, error = fit.params[term], fit.std_errors[term]
        assert fit.wald_test(term)["statistic"] == approx((estimate / error) ** 2)
        assert fit.delta(lambda p, term=term: p[term]).std_error == approx(error)
        if name in (*COUNT_NAMES, "piecewise", "law"):
            assert fit.annual_change("x")["std_error"].item() == approx(
                100 * np.exp(estimate) * error
            )
        assert "(p" not in str(fit) or ", ignoring robust" in str(fit)

        trusting = [lambda fit=fit, term=term: fit.profile(term)]
        trusting += [lambda fit=fit: jp.anova(fit, fit)] * (name != "custom")
        trusting += [fit.overdispersion_test] * (name in COUNT_NAMES[:2])
        for method in trusting:
            with warnings.catch_warnings(action="error", category=jp.DataWarning):
                told = jp.DataError if survey else (jp.DataWarning, jp.DataError)
                with pytest.raises(told, match="survey weights" if survey else "ignores? robust"):
                    method()


@pytest.mark.parametrize("name", ["poisson", "piecewise"])
def test_each_bootstrap_uses_the_sandwich_or_says_that_it_does_not(name, data):
    data["count"] = data["spread"]
    robust = any_model(name).fit(data, robust=True)
    result = robust.bootstrap(500, seed=1)
    found = result.summary(method="bca").loc["x"]
    assert result.notes == [] and found["std_error"] == approx(robust.std_errors["x"], rel=0.15)
    assert says(robust.bootstrap(5, seed=1, kind="parametric").notes, "ignores robust")
    clustered = any_model(name).fit(data, cluster="family")
    assert clustered.bootstrap(5, seed=1).notes == []
    for kind in ("row", "parametric"):
        assert says(clustered.bootstrap(5, seed=1, kind=kind).notes, "ignores the clusters")
    plain = any_model(name).fit(data)
    assert says(plain.bootstrap(5, seed=1, kind="parametric").notes, "overdispersed")
    assert plain.bootstrap(5, seed=1, kind="row").notes == []


@pytest.mark.parametrize("name", ["poisson", "logistic", "piecewise", "law"])
def test_overdispersion_gets_a_note(name, data):
    data["trials"] = np.round(30 * data["time"])
    grouped = jp.Logistic("spread ~ x + group", trials="trials")
    chosen = grouped if name == "logistic" else any_model(name)
    spread = data.assign(count=data["spread"])
    assert says(chosen.fit(spread).notes, "too narrow")
    assert not says(chosen.fit(spread, robust=True).notes, "too narrow")
    assert not says(chosen.fit(data.assign(spread=data["count"])).notes, "too narrow")


def test_overdispersed_groups_are_counted(data):
    both = pd.concat([data.assign(area=1), data.assign(area=2, count=data["spread"])])
    (note,) = model("poisson").fit_by(both, "area").notes
    assert note.startswith("In 1 group the data are overdispersed")
    assert model("negative_binomial").fit(data).notes == []


def test_records_and_sparse_cells_raise_no_alarm(data):
    data["time"] = np.exp(4 * data["value"])
    records = model("poisson").fit(data.assign(count=data["flag"]))
    assert min(records.pearson, records.deviance) > 2 * records.df_resid and records.notes == []
    assert model("logistic").fit(data).notes == []


def test_fractional_frequencies(data):
    data["share"] = 1 / len(data)
    for name in ("poisson", "least_squares"):
        fit = model(name).fit(data, weights="share")
        assert fit.df_resid == 0 and says(fit.notes, "survey_weights")
    assert np.isnan(jp.anova(model(name, "x").fit(data, weights="share"), fit)["p_value"][1])
    assert model("poisson").fit(data, weights="repeats").notes == []


@pytest.mark.parametrize("name", ["poisson", "zero_inflated"])
def test_whatever_needs_an_aliased_term_is_unknown(name, data):
    data["twice"] = 2 * data["x"]
    chosen = model(name, "x + twice + group")
    new = pd.DataFrame({"x": 1, "twice": [2, 3], "group": "a", "time": 1, "age": 0})
    for fit in (chosen.fit(data), chosen.fit_by(data.assign(area=1), "area")[1]):
        for result, unknown in [
            (lambda f: f.predict(new), [False, True]),
            (lambda f: f.annual_change("x"), [True]),
            (lambda f: f.annual_change("x", new), [True, True]),
            (
                lambda f: f.standardized_rates(new, strata="age", standard="equal", by="twice"),
                [False, True],
            ),
            (lambda f: f.bootstrap(5, seed=1).predict(new), [False, True]),
        ]:
            with pytest.warns(jp.DataWarning, match="aliased"):
                found = result(fit)
            for column in ("estimate", *LIMITS):
                assert found[column].isna().tolist() == unknown
        with pytest.raises(jp.DataError, match=r"aliased.*row 1"):
            fit.simulate(new, seed=1)


def test_predictions_under_separation_are_not_certain(data):
    fit = jp.Logistic("x > 0.3 ~ x").fit(data)
    found = fit.predict({"x": [-50, 50]})[["estimate", *LIMITS]]
    assert_allclose(found, [[0, 0, np.nan], [1, np.nan, 1]])


def test_a_bootstrap_of_no_events_is_not_certain(data):
    data.loc[data["group"] == "c", "count"] = 0
    result = model("poisson").fit(data).bootstrap(50, seed=1)
    for call in (
        lambda: result.predict(data[2:3]),
        lambda: result.summary().tail(1),
        lambda: result.apply(lambda p: jnp.exp(p["group[T.c]"])),
    ):
        with pytest.warns(jp.DataWarning, match="no spread"):
            assert call()[["std_error", "upper"]].isna().all(axis=None)


def test_basic_intervals_stay_in_range(data):
    new = {"x": [-12, 12], "group": "a"}
    found = model("logistic").fit(data).bootstrap(200, seed=1).predict(new, method="basic")
    assert (found["lower"][0], found["upper"][1]) == (0, 1)
    assert (found["lower"] < found["upper"]).all()


def test_a_sandwich_of_exact_rows_has_no_error(data, tmp_path):
    data["group"] = data["group"].mask(data["group"] == "c", "b").mask(data.index == 0, "c")
    data.loc[0, "count"] = 4
    fit = model("poisson", "0 + group").fit(data, robust=True)
    fit.save(tmp_path / "fit.json")
    for each in (fit, jp.load(tmp_path / "fit.json")):
        assert each.std_errors.isna().tolist() == [False, False, True]
        assert says(each.notes, "no standard error for group[c]")
    fit = model("poisson", "group").fit(data, robust=True)
    assert np.isnan(fit.delta(lambda p: p["Intercept"] + p["group[T.c]"]).std_error)
    with pytest.warns(jp.DataWarning, match="fitted exactly"):
        found = fit.predict({"group": ["a", "c"]})
    assert found["upper"].isna().tolist() == [False, True]
    assert found["estimate"][1] == approx(4 / data["time"][0])


def test_a_term_can_be_named_with_any_spacing(data):
    fit = model("poisson", "I(2 * x) + `the group`").fit(
        data.rename(columns={"group": "the group"})
    )
    exact, loose = "I(2 * x)", "I( 2*`x` )"
    assert fit.profile(loose) == fit.profile(exact)
    assert fit.annual_change(loose).equals(fit.annual_change(exact))
    assert fit.wald_test([loose, "`the group`"])["df"] == 3
    assert fit.delta(lambda p: p[loose]).std_error == approx(fit.std_errors[exact])
    result = fit.bootstrap(20, seed=1)
    found = result.apply(lambda p: p[loose])["upper"].item()
    assert found == approx(result.summary().loc[exact, "upper"])


def test_backticks_still_tell_a_column_from_a_parameter(data):
    fit = model("negative_binomial", "alpha + group").fit(data.rename(columns={"x": "alpha"}))
    found = fit.delta(lambda p: [p["` alpha `"], p[" alpha"]]).estimate
    assert found.tolist() == fit.params[["`alpha`", "alpha"]].tolist()
