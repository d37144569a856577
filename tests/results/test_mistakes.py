"""Slips that would otherwise give a plausible, wrong result."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxph as jp

ROAD, MGUS = jp.datasets.load("road_deaths"), jp.datasets.load("mgus")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(year >= 1992 & year < 1995)", "ambiguous"),
        ("I(year == 1992 | year == 1995)", "ambiguous"),
        ("year + year^2", r"I\(year \*\* 2\)"),
        ("I(year^2)", r"power with \*\*"),
        ("year - 1990", r"I\(x - 1990\)"),
        ("year + offset(log(person_years))", "exposure="),
        ("factor(year)", r"C\(x\)"),
        ("as.factor(year)", r"C\(x\)"),
        ("year + (1 | sex)", "cluster="),
        ("(year || sex)", "cluster="),
        ("frailty(sex)", "cluster="),
        ("cluster(sex)", "cluster="),
        ("strata(sex)", "strata="),
        ("tt(year)", "with time"),
        ("s(year)", r"cr\(x"),
        ("ifelse(year > 1992, 1, 0)", r"where\(test"),
        ("I(!is.na(year))", r"present\(x\)"),
        ("I(year %in% c(1992, 1993))", r"in \[1, 2\]"),
        ("present(year, sex)", "one column"),
    ],
)
def test_a_formula_that_does_not_mean_what_it_seems_to_is_refused(terms, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Poisson(f"deaths ~ {terms}")


@pytest.mark.parametrize(
    ("event", "hint"),
    [
        ("status", "status == 'dead', or status == 'living'"),
        ("`class`", "`class` == 1, or `class` == 2"),
        ("`class` + 1", r"\(`class` \+ 1\) == 2"),
        ("status == TRUE", "True or False"),
    ],
)
def test_the_hint_for_an_event_does_not_guess_its_label(event, hint):
    data = {"time": [1, 2, 3], "status": ["dead", "living", "dead"], "class": [2, 1, 2]}
    with pytest.raises(jp.DataError, match=hint):
        jp.PiecewiseExponential(f"Surv(time, {event})", breaks=[0, 3]).fit(data)


def test_comparisons_joined_properly():
    for event in ("death == 1 and age > 70", "(death == 1) & (age > 70)"):
        table = jp.tabulate(f"Surv(followup, {event})", MGUS, breaks=[0, 500])
        assert table["events"].item() == len(MGUS.query("death == 1 and age > 70"))


def test_a_label_that_no_row_has_gets_a_note():
    with pytest.warns(
        jp.DataWarning, match="'Censored', which no row has. Did you mean 'censored'"
    ):
        jp.empirical("Surv(months, outcome != 'Censored')", MGUS)


def test_robust_is_true_or_false():
    with pytest.raises(jp.DataError, match="HC3"):
        jp.Poisson("deaths ~ year").fit(ROAD, robust="HC3")


def test_few_clusters_get_a_note_and_set_the_degrees_of_freedom():
    fit = jp.LeastSquares("deaths ~ sex").fit(ROAD, cluster="year")
    assert "11 clusters" in fit.notes[0]
    peer = smf.ols("deaths ~ sex", ROAD).fit(
        "pinv", "cluster", {"groups": ROAD["year"]}, use_t=True
    )
    summary = fit.summary()
    reach = (summary["upper"] - summary["estimate"]) / summary["std_error"]
    assert_allclose(reach, (peer.conf_int()[1] - peer.params) / peer.bse)


def test_a_custom_function_that_changed_since_the_fit_is_not_refitted():
    origin = 1995

    def loglik(p, rows):
        return jp.likelihoods.poisson(p[0] + p[1] * (rows["year"] - origin), rows["deaths"])

    fit = jp.Custom(loglik, jnp.array([5.0, 0.0])).fit(ROAD)
    origin = 1990
    for use in (lambda: fit.bootstrap(10, seed=1), lambda: fit.profile(fit.params.index[0])):
        with pytest.raises(jp.DataError, match="changed since the fit"):
            use()


def test_standard_rates_per_100_000_get_a_warning():
    standard = {"age_group": ROAD["age_group"].unique(), "rate": [15, 8, 14]}
    with pytest.warns(jp.DataWarning, match="per unit of exposure"):
        jp.standardize_indirect(
            ROAD, events="deaths", exposure="person_years", strata="age_group", standard=standard
        )


def test_an_age_that_is_not_stated_and_has_no_population_is_counted_in_a_note():
    rows = {"age": ["0-49", "50+", "Not Stated"], "d": [1, 9, 4], "n": [100, 100, np.nan]}
    standard = {"age": ["0-49", "50+"], "weight": [3, 1]}
    with pytest.warns(jp.DataWarning, match="They hold 4 events"):
        found = jp.standardize_direct(
            rows, events="d", exposure="n", strata="age", standard=standard
        )
    assert found["estimate"].item() == pytest.approx(0.03)


def test_a_fit_refuses_an_empty_delta_and_a_list_of_kinds():
    fit = jp.Poisson("deaths ~ sex", exposure="person_years").fit(jp.datasets.load("road_deaths"))
    with pytest.raises(jp.DataError, match="empty dict"):
        fit.delta(lambda p: {})
    with pytest.raises(jp.DataError, match="kind must be one of"):
        fit.bootstrap(20, seed=1, kind=["row"])
