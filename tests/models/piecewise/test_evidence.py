"""Predictions claim no more than the rows can tell."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxph as jp

TABLE = pd.DataFrame(
    {"start": [0, 1, 0, 1], "end": [1, 2, 1, 2], "x": [0, 0, 1, 1], "deaths": [10, 10, 20, 60]}
).assign(years=100.0)
COUNTS = "Counts(start, end, deaths, years)"
# Hazards of 0, 0.1 and 0 where x is 0, and twice those where it is 1.
SPARSE = pd.DataFrame(
    {
        "start": [0, 1, 2] * 2,
        "end": [1, 2, 3] * 2,
        "x": [0] * 3 + [1] * 3,
        "deaths": [0, 10, 0, 0, 20, 0],
        "years": [50, 100, 10, 25, 100, 5],
    }
)
MOST = -np.log(0.025)


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return jp.load(tmp_path / "fit.json")


@pytest.fixture(scope="module")
def sparse():
    return jp.PiecewiseExponential(f"{COUNTS} ~ x").fit(SPARSE)


def test_a_term_in_time_is_not_held_still(tmp_path):
    fit = jp.PiecewiseExponential(f"{COUNTS} ~ x + x:start").fit(TABLE)
    for method in (fit.predict, fit.quantile, fit.life_table, lambda new: fit.plot(new=new)):
        with pytest.raises(jp.DataError, match=r"reads 'start'.*'rate' or 'count'"):
            method(TABLE)
    assert fit.predict(TABLE, "rate")["estimate"].tolist() == approx([0.1, 0.1, 0.2, 0.6])
    assert fit.predict(TABLE, "count")["estimate"].tolist() == approx([10, 10, 20, 60])
    fit.report(tmp_path / "fit.html")
    assert "x:start" in (tmp_path / "fit.html").read_text()


@pytest.mark.parametrize(
    "outcome", ["Surv(age, age + followup / 12, death)", "Surv((last - age) * 12, death)"]
)
def test_an_entry_or_an_origin_is_a_fixed_trait(mgus, outcome):
    rows = mgus.assign(last=mgus["age"] + mgus["followup"] / 12, own=mgus["age"])
    with warnings.catch_warnings(action="error", category=jp.DataWarning):
        found, right = (
            jp.PiecewiseExponential(f"{outcome} ~ {name}", breaks=[70, 80, 90])
            .fit(rows)
            .predict(rows[:1], times=85)["estimate"][0]
            for name in ("age", "own")
        )
    assert found == approx(right)


def test_what_the_strata_alias_is_unknown(mgus, tmp_path):
    rows = mgus.assign(drug=np.where(mgus["sex"] == "male", "new", "none"))
    options = {"breaks": [0, 60, 432], "strata": "sex"}
    fit = jp.PiecewiseExponential("Surv(followup, death) ~ drug + age", **options).fit(rows)
    plain = jp.PiecewiseExponential("Surv(followup, death) ~ age", **options).fit(rows)
    new = pd.DataFrame({"sex": ["female", "male"] * 2, "drug": ["none", "new", "new", "none"]})
    new = new.assign(age=70, followup=100)
    for one in (fit, reloaded(fit, tmp_path)):
        for method in ("predict", "quantile"):
            with pytest.warns(jp.DataWarning, match="aliased"):
                found = getattr(one, method)(new).set_index("row")[["estimate", "lower", "upper"]]
            right = getattr(plain, method)(new[:2])[["estimate", "lower", "upper"]]
            assert found.loc[[0, 1]].to_numpy() == approx(right.to_numpy())
            assert found.loc[[2, 3]].isna().all(axis=None)
    with pytest.warns(jp.DataWarning, match="aliased"):
        risks = fit.relative_risks(new)
        drawn = fit.bootstrap(8, seed=1).predict(new, times=60)
    for frame in (risks, drawn):
        assert frame["upper"].isna().tolist() == [False, False, True, True]
    assert len(fit.simulate(new[:2], seed=1)) == 2
    with pytest.raises(jp.DataError, match="aliased"):
        fit.simulate(new, seed=1)


def test_what_the_intervals_alias_is_unknown():
    fit = jp.PiecewiseExponential(f"{COUNTS} ~ late").fit(TABLE.assign(late=TABLE["start"]))
    with pytest.warns(jp.DataWarning, match="aliased"):
        hazard = fit.predict({"late": [0, 1]}, "hazard", times=[1, 2])["estimate"]
        table = fit.life_table({"late": [1]})
    assert hazard.tolist() == approx([0.15, np.nan, np.nan, 0.35], nan_ok=True)
    assert table["q"].tolist() == approx([np.nan, 1 - np.exp(-0.35)], nan_ok=True)
    assert table["survival"].isna().all()


def test_a_term_aliased_for_one_cause_leaves_the_other_known():
    # Cause b occurs only in the second interval, in which x never varies.
    rows = TABLE[:3].assign(b=[0, 5, 0])
    fit = jp.CompetingRisks("Counts(start, end, [deaths, b], years) ~ x").fit(rows)
    with pytest.warns(jp.DataWarning, match="aliased"):
        found = fit.predict({"x": [0, 1]}, "hazard", times=[1, 2]).query("cause == 'b'")
        other = fit.predict({"x": [1]}, "hazard", times=2).query("cause == 'deaths'")
    assert found["estimate"].tolist() == approx([0, 0.05, 0, np.nan], nan_ok=True)
    assert found["upper"].isna().tolist() == [True, False, True, True]
    assert other["estimate"].tolist() == approx([0.2])


@pytest.mark.parametrize("baseline", ["separate", "proportional", "equal"])
def test_what_lies_outside_the_breaks_is_no_part_of_the_fit(mgus, baseline):
    rows = mgus.assign(outcome=mgus["outcome"].astype(str), entry=0, site="a", all=1)
    late = rows["months"] > 300
    rows.loc[late & (rows["outcome"] == "death"), "outcome"] = "ageing"
    rows = rows.astype({"sex": str})
    rows.loc[late, ["entry", "sex", "site"]] = [200, "absent", "b"]
    options = {"breaks": [0, 60, 120], "baseline": baseline, "strata": "site"}
    model = jp.CompetingRisks("Surv(entry, months, outcome) ~ sex", **options)
    right = model.fit(rows[~late])
    for fit in (model.fit(rows), model.fit_by(rows, "all")[1]):
        assert fit.params.to_dict() == approx(right.params.to_dict())
        assert (fit.n_params, fit.status) == (right.n_params, "converged")
        found, known = (one.predict(rows[:1], "incidence") for one in (fit, right))
        pd.testing.assert_frame_equal(found, known)


def test_each_row_has_its_own_start():
    fit = jp.PiecewiseExponential(f"{COUNTS} ~ 1").fit(TABLE)  # Hazards of 0.15 and 0.35.
    new = pd.DataFrame({"now": [0.5, 1.5]})
    for start in ("now", [0.5, 1.5]):
        found = fit.predict(new, "cumulative_hazard", times=[1, 2], start=start)["estimate"]
        assert found.tolist() == approx([0.075, 0.425, np.nan, 0.175], nan_ok=True)
        found = fit.quantile(new, 1 - np.exp(-0.11), start=start)["estimate"]
        assert found.tolist() == approx([1.1, 1.5 + 0.11 / 0.35])
    with pytest.raises(jp.DataError, match="one for each of the 2 new rows"):
        fit.predict(new, start=[0, 1, 1])


def test_an_interval_without_events_has_the_poisson_limit(sparse, tmp_path):
    first, last = MOST / (50 + 2 * 25), MOST / (10 + 2 * 5)
    for fit in (sparse, reloaded(sparse, tmp_path)):
        limits = fit.baseline().loc[[0, 2], ["lower", "upper"]].to_numpy()
        assert limits == approx(np.array([[0, first], [0, last]]))
        hazard = fit.predict({"x": [1]}, "hazard", times=[1, 3], level=0.9)
        assert hazard["upper"].tolist() == approx(-np.log(0.05) * np.array([2 / 100, 2 / 20]))
        survival = fit.predict({"x": [0]}, times=[0, 0.5])
        assert survival["lower"].tolist() == approx([1, np.exp(-first / 2)])
        assert survival["upper"].tolist() == [1, 1]
    row = sparse.life_table({"x": [0]}).iloc[0]
    assert row["q_upper"] == approx(1 - np.exp(-first))
    assert row["restricted_mean_lower"] == approx(-np.expm1(-first) / first, rel=1e-4)


def test_given_parameters_have_no_limit_for_a_hazard_of_zero(sparse):
    model = jp.PiecewiseExponential(f"{COUNTS} ~ x", breaks=[0, 1, 2, 3])
    given = model.from_params(sparse.params, SPARSE, cov=sparse.cov)
    found = given.predict({"x": [0]}, times=[0, 1])["lower"]
    assert found.tolist() == approx([1, np.nan], nan_ok=True)


def test_intervals_stay_in_range(sparse):
    few = jp.PiecewiseExponential(f"{COUNTS} ~ 1").fit(TABLE.assign(deaths=0.5, years=5.0))
    assert few.life_table()["restricted_mean_upper"].tolist() == [1, 2]
    found = few.quantile(p=0.15).iloc[0]
    assert found["estimate"] == approx(-np.log(0.85) / 0.1) and np.isnan(found["upper"])
    assert few.quantile(p=0.6, ever=True)["upper"][0] == 2


@pytest.fixture(scope="module")
def spells():
    """2,000 persons with a hazard of 0.3, followed for four spells of a year, in no order."""
    life = np.repeat(np.random.default_rng(0).exponential(1 / 0.3, 2000), 4)
    rows = pd.DataFrame({"id": np.arange(8000) // 4, "entry": np.arange(8000) % 4})
    rows = rows.assign(exit=np.minimum(life, rows["entry"] + 1), dead=life < rows["entry"] + 1)
    return rows[life > rows["entry"]].sample(frac=1, random_state=1)


SPELLS = jp.PiecewiseExponential("Surv(entry, exit, dead) ~ 1", breaks=[0, 4])


def test_a_person_with_several_spells_dies_once(spells):
    fit = SPELLS.fit(spells, cluster="id")
    deaths = fit.simulate(seed=1).groupby("id")["dead"].sum()
    assert deaths.max() == 1
    # Nobody is censored before 4. The bound is four standard errors.
    assert deaths.mean() == approx(1 - np.exp(-4 * np.exp(fit.params.iloc[0])), abs=0.041)
    found = fit.bootstrap(16, seed=1, kind="parametric").replicates.mean().iloc[0]
    assert found == approx(fit.params.iloc[0], abs=0.027)


def test_recurrent_events_recur(spells):
    rows = spells.assign(dead=spells["dead"] | (spells["id"] % 9 == 0))
    drawn = SPELLS.fit(rows, cluster="id").simulate(seed=1)
    assert len(drawn) == len(rows) and drawn.groupby("id")["dead"].sum().max() > 1


def test_spells_without_their_persons_get_a_warning(spells):
    with pytest.warns(jp.DataWarning, match="Name the person in cluster="):
        SPELLS.fit(spells).simulate(seed=1)


def test_the_entry_of_a_spell_is_a_time(spells, tmp_path):
    fit = jp.PiecewiseExponential("Surv(entry, exit, dead) ~ entry", breaks=[0, 4]).fit(spells)
    with pytest.raises(jp.DataError, match="reads 'entry'"):
        reloaded(fit, tmp_path).predict({"entry": [0]})


def test_shift_profiles_say_what_they_ignore(unions, tmp_path):
    formula = "LifeTable(age, age + 1, unions, at_risk, withdrawn) ~ higher"
    model = jp.PiecewiseExponential(formula, shift=jp.Shift("higher"))
    robust = model.fit(unions, robust=True)
    assert "not robust or clustered" in str(robust)
    for ask in (lambda: robust.shifts, robust.shift_profile):
        with pytest.warns(jp.DataWarning, match="ignores robust"):
            ask()
    with pytest.warns(jp.DataWarning, match="ignores robust"):
        robust.profile(robust.params.index[-1])
    survey = model.fit(unions.assign(w=1.0), survey_weights="w")
    assert reloaded(survey, tmp_path).shifts[["lower", "upper"]].isna().all(axis=None)
    with pytest.raises(jp.DataError, match="survey weights"):
        survey.shift_profile()
