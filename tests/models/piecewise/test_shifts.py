import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import TRUE_SHIFTS, any_union, by_cause
from scipy.optimize import minimize
from support import FROM_R

import jaxph as jp
from jaxph._results.front import contents

BINARY = jp.Shift(["higher", "regular"])
GROUPS = pd.DataFrame({"g": ["a", "b"]})


@pytest.fixture(scope="module")
def binary(unions):
    return any_union(shift=BINARY).fit(unions)


def humped(shift, outcome):
    """A known model on ages 15-30 in which group b is `shift` later, with 0.8 of the hazard."""
    model = jp.PiecewiseExponential(
        f"{outcome} ~ g", breaks=range(15, 31), shift={"g": {"b": shift}}
    )
    ages = np.arange(15 - np.ceil(shift), 30)
    baseline = np.log(0.02 + 0.3 * np.exp(-((ages - 22) ** 2) / 8))
    return model.from_params({"g[T.b]": np.log(0.8)}, GROUPS, log_baseline=baseline)


@pytest.fixture(scope="module")
def table():
    rows = GROUPS.merge(pd.DataFrame({"age": range(15, 30), "t": 4000.0}), how="cross")
    return humped(1.4, "Counts(age, age + 1, d, t)").simulate(rows, seed=1)


def fit_table(rows, shift):
    return jp.PiecewiseExponential("Counts(age, age + 1, d, t) ~ g", shift=shift).fit(rows)


def test_the_best_of_81_candidates_is_r_s(binary):
    best, second, third = FROM_R["first_union"]["best_shifts"]
    assert binary.shifts["estimate"].tolist() == [best["higher"], best["regular"]]
    assert binary.deviance == pytest.approx(best["dev"], abs=1e-6)
    assert binary.df_resid == FROM_R["first_union"]["Ts + Z"]["df"] - 2
    profile = binary.shift_profile().set_index(["column", "shift"])["deviance"]
    found = [profile["higher", second["higher"]], profile["regular", third["regular"]]]
    assert_allclose(binary.deviance + np.array(found), [second["dev"], third["dev"]], atol=1e-6)
    assert binary.shifts.columns.tolist() == ["column", "level", "estimate", "lower", "upper"]
    assert binary.profile("shift:higher[True]") == (2, 2)


@pytest.mark.parametrize("model", [any_union, lambda **o: by_cause(baseline="proportional", **o)])
def test_five_shifts_are_found(unions, model):
    found = model(shift=jp.Shift(["education", "religion"])).fit(unions)
    assert found.shifts.set_index("level")["estimate"].to_dict() == {
        "primary": -2,
        "secondary": -2,
        "irregular": 0,
        "none": 0,
        "regular": 1,
    }


@pytest.mark.parametrize("seed", range(3))
def test_the_climb_finds_the_best_of_a_grid_too_large_to_search(unions, seed):
    rng = np.random.default_rng(seed)
    sizes = iter(rng.integers(-2, 3, 5).tolist())
    shifts = {n: {x: next(sizes) for x in sorted(set(unions[n]))[1:]} for n in TRUE_SHIFTS}
    known = any_union(shift=TRUE_SHIFTS).fit(unions)
    moved = sum(unions[n].map(lambda x, n=n: shifts[n].get(x, 0)) for n in shifts)
    moved -= 2 * unions["higher"] + unions["regular"]
    source = unions.assign(age=(unions["age"] - moved).clip(15, 35), withdrawn=0, at_risk=15)
    rows = known.simulate(source, seed=seed).assign(age=unions["age"])
    fit = any_union(shift=jp.Shift(list(shifts), within=(-2, 2))).fit(rows)

    fitted = contents(fit)
    estimator, scaling = fitted.form.estimator, fitted.estimates.solved.coordinates.scaling
    search = estimator.search(estimator.whitened(fitted.sample.batch, scaling), scaling, None)
    movable = fitted.estimates.roles.present[0, fitted.form.structure.shift_terms]
    grid = np.zeros((1, 5**5, 7), dtype=int)
    grid[0][:, movable] = list(itertools.product(range(-2, 3), repeat=5))
    best = grid[0, search.values(np.zeros(1, dtype=int), grid).argmax(), movable]
    assert fit.shifts["estimate"].tolist() == best.tolist()


def test_an_estimate_on_the_edge_gets_a_note(unions):
    fit = any_union(shift=jp.Shift(["higher", "regular"], within=(-1, 1))).fit(unions)
    assert any("edge of the range searched: shift:higher[True]" in note for note in fit.notes)


def test_a_fractional_shift_of_a_table_takes_the_mean_of_the_baseline(table):
    rows = table.sort_values(["g", "age"])
    d, t = rows["d"].to_numpy(), rows["t"].to_numpy()

    def deviance(params):
        h = np.exp(params[:-1])
        # Group b's first year is 13.6-14.6. Only that row reaches 13-14, which fits it exactly.
        mean = t * np.append(h[2:], np.exp(params[-1]) * (0.4 * h[:-2] + 0.6 * h[1:-1]))
        return 2 * np.sum(d * np.log(d / mean) - d + mean)

    peer = minimize(
        deviance, np.append(np.full(17, -2.5), 0), method="BFGS", jac="3-point", tol=1e-9
    )
    fit = fit_table(table, {"g": {"b": 1.4}})
    assert fit.deviance == pytest.approx(peer.fun, abs=1e-6)
    assert fit.params["g[T.b]"] == pytest.approx(peer.x[-1], abs=1e-6)
    assert fit_table(table, {"g": {"b": 1 + 1e-7}}).deviance == pytest.approx(
        fit_table(table, {"g": {"b": 1}}).deviance, abs=0.5
    )


def test_a_shift_of_1_4_is_recovered_from_a_table(table):
    fit = fit_table(table, jp.Shift("g", step=None))
    _, _, estimate, lower, upper = fit.shifts.iloc[0]
    assert 1.25 < lower < 1.4 < upper < 1.55
    for shift, rise in ((estimate, 0), (lower, 3.841), (upper, 3.841)):
        held = fit_table(table, {"g": {"b": shift}})
        assert held.deviance - fit.deviance == pytest.approx(rise, abs=0.01)
    assert fit.n_params == held.n_params + 1


def test_a_shift_of_1_4_is_recovered_from_records():
    people = GROUPS.loc[np.arange(4000) % 2].assign(entry=15)
    rows = humped(1.4, "Surv(entry, exit, d)").simulate(people, seed=2)
    options = {"breaks": range(15, 31), "shift": jp.Shift("g", step=None)}
    _, _, estimate, lower, upper = (
        jp.PiecewiseExponential("Surv(entry, exit, d) ~ g", **options).fit(rows).shifts.iloc[0]
    )
    assert estimate == pytest.approx(1.4, abs=0.1)
    assert lower < 1.4 < upper


def test_anova_with_estimated_shifts(binary, unions):
    assert jp.anova(any_union().fit(unions), binary).loc[1, "df"] == 5
    assert jp.anova(any_union(shift=TRUE_SHIFTS).fit(unions), binary).loc[1, "df"] == 2
    assert jp.anova(binary, any_union(strata=["higher", "regular"]).fit(unions)).loc[1, "df"] > 40
    with pytest.raises(jp.DataError, match="not nested"):
        jp.anova(binary, any_union(strata="education").fit(unions))


def test_each_replicate_estimates_the_shifts_again(table):
    few = table.assign(d=table["d"] // 60, t=table["t"] / 60)
    fit = fit_table(few, jp.Shift("g"))
    boot = fit.bootstrap(32, seed=1)
    assert boot.replicates["shift:g[b]"].nunique() > 1
    band = boot.predict(GROUPS, "survival", times=24)
    assert ((band["lower"] < band["estimate"]) & (band["estimate"] < band["upper"])).all()


def test_groups_get_their_own_shifts(unions):
    model = any_union("higher + regular", shift=BINARY)
    rows = pd.concat([unions, unions[unions["higher"]].assign(cohort="higher only")])
    fits = model.fit_by(rows, "cohort")
    for cohort, part in rows.groupby("cohort"):
        own = model.fit(part)
        pd.testing.assert_series_equal(fits[cohort].params, own.params, atol=1e-7)
        assert fits[cohort].aic == pytest.approx(own.aic)


def test_a_saved_fit_keeps_its_shifts_and_their_profile(binary, unions, tmp_path):
    binary.save(tmp_path / "fit.json")
    loaded = jp.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.shift_profile(), binary.shift_profile())
    pd.testing.assert_frame_equal(loaded.predict(unions[::50]), binary.predict(unions[::50]))
    assert str(loaded) == str(binary)


def test_a_level_can_be_named_by_its_text_but_must_exist(unions):
    by_text = any_union(shift={"higher": {"true": 2}, "regular": {True: 1}}).fit(unions)
    assert by_text.deviance == pytest.approx(FROM_R["first_union"]["Ts + Z"]["deviance"])
    with pytest.raises(jp.DataError, match="Did you mean 'higher'"):
        any_union(shift={"education": {"hihger": 2}}).fit(unions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 0}, "positive"),
        ({"step": 1e-6}, "past the limit"),
        ({"within": (2, 1)}, "rising"),
        ({"within": (0.2, 0.8)}, "two multiples"),
    ],
)
def test_bad_searches_are_refused(options, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Shift("g", **options)


def test_identical_groups_with_a_smooth_hazard_get_no_shift_and_risky_breaks_get_a_note():
    rng = np.random.default_rng(0)
    rows = {"t": 6 * rng.weibull(2.5, 3000), "d": 1, "g": np.arange(3000) % 2}
    fit = jp.PiecewiseExponential("Surv(t, d) ~ g", shift=jp.Shift("g")).fit(rows)
    assert set(np.diff(fit.breaks)) == {1}
    assert fit.shifts["estimate"].tolist() == [0]
    assert "too narrow" not in str(fit.notes)
    coarse = jp.PiecewiseExponential("Surv(t, d) ~ g", breaks=range(0, 19, 3), shift=jp.Shift("g"))
    assert "too narrow" in str(coarse.fit(rows).notes)


def test_a_fractional_shift_of_a_table_is_nested_in_strata_and_cannot_join_them(table):
    formula, shift = "Counts(age, age + 1, d, t) ~ 1", {"g": {"b": 1.4}}
    shifted, saturated = (
        fit_table(table, shift),
        jp.PiecewiseExponential(formula, strata="g").fit(table),
    )
    assert jp.anova(shifted, saturated).loc[1, "statistic"] == pytest.approx(shifted.deviance)
    with pytest.raises(jp.DataError, match="whole stratum has one shift"):
        jp.PiecewiseExponential(formula, strata="g", shift=shift).fit(table)


def test_the_delta_method_gives_a_shift_no_standard_error(binary):
    assert np.isnan(binary.delta(lambda p: p["shift:higher[True]"]).std_error)
    term = "cohort[T.1948-62]"
    assert binary.delta(lambda p: p[term]).std_error == pytest.approx(binary.std_errors[term])
