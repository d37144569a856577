"""Each group's result is its own fit."""

import numpy as np
import pandas as pd
import pytest
from lowering import compilations
from numpy.testing import assert_allclose
from regression_cases import NAMES, OUTCOMES, assert_same_fit, model, simulated

import jaxph as jp


def assert_own_fits(model, data, **options):
    fits = model.fit_by(data, "area", **options)
    summary, statistics = fits.summary(), fits.statistics.set_index("area")
    for area, rows in data.groupby("area"):
        expected = model.fit(rows, **options)
        found = summary[summary["area"] == area].drop(columns="area").set_index("term")
        pd.testing.assert_frame_equal(found, expected.summary(), rtol=1e-5, atol=1e-8)
        assert statistics.loc[area, "status"] == fits[area].status == expected.status
        names = ["n_rows", "loglik", "deviance", "pearson", "df_resid"]
        assert statistics.loc[area, names].tolist() == pytest.approx(
            [getattr(expected, name) for name in names], abs=1e-7
        )
        assert_allclose(fits[area].residuals(), expected.residuals(), atol=1e-4)
        new = rows.dropna()
        assert_allclose(
            fits[area].predict(new)["upper"], expected.predict(new)["upper"], 1e-5, 1e-8
        )
    return fits


@pytest.mark.parametrize("name", NAMES)
def test_uneven_groups(name, areas):
    areas.loc[areas.index[:5], "x"] = np.nan
    areas["spread"] = areas["spread"].where(areas["area"] != 9, np.round(3 * areas["time"]))
    assert_own_fits(model(name), areas[areas["area"] > 4])


@pytest.mark.parametrize(
    "options",
    [{"weights": "repeats"}, {"robust": True}, {"cluster": "family", "survey_weights": "time"}],
    ids=str,
)
def test_weights_and_sandwiches(options, areas):
    assert_own_fits(model("poisson"), areas[areas["area"] > 4], **options)


def test_sizes_from_a_few_rows_to_many():
    parts = [simulated(n, n).assign(area=n) for n in (12, 200, 9000)]
    assert_own_fits(model("poisson"), pd.concat(parts))


@pytest.mark.parametrize("name", ["poisson", "least_squares"])
def test_groups_that_share_one_design(name):
    base = simulated(n=100)
    outcomes = [simulated(area, n=100)[[OUTCOMES[name], "repeats", "time"]] for area in range(3)]
    data = pd.concat([base.assign(**outcome, area=i) for i, outcome in enumerate(outcomes)])
    assert_own_fits(model(name), data, weights="repeats")


@pytest.mark.parametrize("terms", ["x + group", "x * group", "0 + group + x", "x:group"])
def test_groups_that_lack_a_level_even_the_reference(terms, areas):
    lacks = {5: "a", 6: "b", 7: "c", 8: "ab"}
    lacking = [group in lacks.get(area, "") for area, group in areas[["area", "group"]].to_numpy()]
    fits = assert_own_fits(
        model("poisson", terms), areas[~np.array(lacking)].query("4 < area < 10")
    )
    with pytest.raises(jp.DataError, match="new level 'a'"):
        fits[5].predict({"x": 0, "group": "a"})


@pytest.mark.parametrize("coding", ["Treatment('a')", "contr.sum"])
def test_a_named_coding_never_changes_its_meaning_in_silence(coding, areas):
    data = areas.query("area != 5 or group != 'a'")
    fits = model("poisson", f"x + C(group, {coding})").fit_by(data, "area")
    assert fits.statistics["status"].eq("failed").tolist() == [area == 5 for area in range(12)]
    assert "'a'" in fits.statistics["reason"][5]


def test_an_aliased_term_and_a_limit_in_single_groups(areas):
    areas.loc[areas["area"] == 6, "x"] = 2.0
    areas.loc[areas.eval("area == 7 and group == 'b'"), "count"] = 0
    fits = assert_own_fits(model("poisson"), areas[areas["area"] > 4])
    assert np.isnan(fits[6].params["x"]) and fits[7].params["group[T.b]"] == -np.inf
    assert len(fits.notes) == 3  # With its x lost, area 6 is overdispersed too.


def test_splines_are_shared(areas):
    shared = model("poisson", "bs(x, df=4)").fit_by(areas, "area")[11]
    low, middle, high = areas["x"].quantile([0, 0.5, 1])
    terms = f"bs(x, knots=[{middle}], lower_bound={low}, upper_bound={high})"
    assert_allclose(shared.params, model("poisson", terms).fit(areas.query("area == 11")).params)


def test_bad_groups_fail_alone_among_ten_thousand():
    data = simulated(n=160_000).assign(area=np.arange(160_000) // 16)
    expected = model("poisson").fit_by(data, "area").summary()
    data.loc[data["area"] == 3, "count"] = 0
    data.loc[data["area"] == 4000, "x"] = np.nan
    data.loc[[16 * 5000, 16 * 7000], "time"] = -1
    data.loc[16 * 9999, "x"] = np.inf
    fits = model("poisson").fit_by(data, "area")
    reasons = fits.statistics.query("status == 'failed'").set_index("area")["reason"]
    words = {3: "no events", 4000: "No rows", 5000: "row 80000", 7000: "'time'", 9999: "'x'"}
    assert list(reasons.index) == list(words) and "5 groups failed" in fits.notes[1]
    assert all(word in reasons[area] for area, word in words.items())
    expected.loc[expected["area"].isin(list(words)), "estimate":] = np.nan
    pd.testing.assert_frame_equal(fits.summary(), expected, rtol=1e-6)
    with pytest.raises(jp.DataError, match="no events"):
        fits[3]


def test_a_bad_value_under_a_spline_fails_its_group_alone(areas):
    areas.loc[areas.index[areas["area"] == 2][0], "time"] = 0
    for terms in ("bs(log(time), df=3)", "x + scale(log(time)) + center(log(time)):x"):
        status = model("least_squares", terms).fit_by(areas, "area").statistics["status"]
        assert status.eq("failed").tolist() == [area == 2 for area in range(12)]


def test_a_group_that_does_not_converge_fails_alone(areas):
    areas.loc[areas.eval("area == 7 and group == 'b'"), "count"] = 0
    fits = model("poisson").fit_by(areas, "area", solver=jp.Newton(max_steps=12))
    assert fits.statistics["status"].eq("failed").tolist() == [area == 7 for area in range(12)]
    with pytest.raises(jp.ConvergenceError, match="out of steps"):
        fits[7]


def test_keys(areas):
    data = areas.assign(term=np.where(areas["area"] < 6, "east", "west"), half=areas["area"] % 2)
    data.loc[data.index[:3], "term"] = None
    data = data.groupby("area").head(50)
    fits = model("poisson").fit_by(data, ["term", "half"])
    assert list(fits) == [("east", 0), ("east", 1), ("west", 0), ("west", 1)]
    assert_same_fit(
        fits["west", 1], model("poisson").fit(data.query("term == 'west' and half == 1"))
    )
    assert list(fits.summary())[:4] == ["term_by", "half", "term", "estimate"]
    assert fits.notes == ["Left out 3 rows in no group."] and "4 groups by" in str(fits)
    with pytest.raises(KeyError, match="no group"):
        fits["north", 0]


def test_a_groups_fit_does_all_that_a_fit_does(areas, tmp_path):
    fit = model("poisson").fit_by(areas, "area")[11]
    expected = model("poisson").fit(areas.query("area == 11"))
    assert fit.profile("x") == pytest.approx(expected.profile("x"))
    assert_allclose(fit.bootstrap(20, seed=1).replicates, expected.bootstrap(20, seed=1).replicates)
    fit.save(tmp_path / "fit.json")
    assert jp.load(tmp_path / "fit.json").predict(areas).equals(fit.predict(areas))


def test_a_second_call_on_similar_data_compiles_nothing():
    def use(seed, n, groups):
        data = simulated(seed, n)
        fit = model("poisson").fit(data, cluster="family")
        fit.predict(data[: n // 20])
        fit.bootstrap(n * 3, seed=seed, kind="row").summary()
        many = simulated(seed, groups * 60).assign(area=np.arange(groups * 60) // 60)
        model("poisson").fit_by(many.sample(frac=0.9, random_state=seed), "area").summary()

    use(0, 200, 300)
    with compilations() as compiled:
        use(1, 210, 330)
        assert compiled == []
        model("poisson", "poly(x, 10)").fit(simulated())
        assert compiled


def test_many_groups_have_the_errors_and_limits_of_single_fits():
    data = simulated(n=200 * 30).assign(area=np.arange(200 * 30) // 30)
    data.loc[(data["area"] == 1) & (data["group"] == "c"), "count"] = 0
    data.loc[data["area"] == 2, "x"] = 1.0
    poisson = model("poisson")
    fits = poisson.fit_by(data, "area")
    assert fits[1].params["group[T.c]"] == -np.inf and np.isnan(fits[2].params["x"])
    for area in (0, 1, 2, 199):
        alone = poisson.fit(data[data["area"] == area])
        assert_allclose(fits[area].cov, alone.cov, rtol=1e-6)
