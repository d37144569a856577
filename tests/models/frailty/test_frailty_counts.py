"""Poisson models with a shared frailty: each family, nested groups, and very large counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from frailty_cases import assert_is_maximum, gamma_term, inverse_gaussian_term
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxph as jp
from jaxph._coded.matrix import CodedMatrix
from jaxph._models.frailty.groups import Groups
from jaxph._models.frailty.mixing import Mixing
from jaxph._models.frailty.posterior import Posterior
from jaxph._results.front import contents


def model(groups="area", **options):
    return jp.Poisson("deaths ~ x", exposure="years", frailty=jp.Frailty(groups, **options))


@pytest.fixture(scope="module")
def areas():
    """Simulated: 15 regions of 4 areas, each with 2 rows."""
    random, row = np.random.default_rng(3), np.arange(120)
    frailty = random.lognormal(0, 0.6, 15)[row // 8] * random.wald(1, 2, 60)[row // 2]
    x, years = random.normal(size=120), random.uniform(0.3, 1.5, 120)
    deaths = random.poisson(years * frailty * np.exp(0.3 * x))
    places = {"region": row // 8, "area": row // 2, "row": row}
    return pd.DataFrame({**places, "x": x, "years": years, "deaths": deaths})


def sums(terms, rows):
    """Each area's events and expected events, and the part of the likelihood outside its term."""
    mean = (rows["years"] * np.exp(terms[0] + terms[1] * rows["x"])).to_numpy()
    rest = stats.poisson.logpmf(rows["deaths"], mean).sum() + mean.sum()
    return np.bincount(rows["area"], rows["deaths"]), np.bincount(rows["area"], mean), rest


def test_groups_of_one_row_give_the_negative_binomial_even_with_thousands_of_events(areas):
    rows = areas.copy()
    rows.loc[0, ["deaths", "years"]] = 5000, 4000
    fit, x = model("row").fit(rows), sm.add_constant(rows["x"])
    peer = sm.NegativeBinomial(rows["deaths"], x, exposure=rows["years"])
    expected = peer.fit(fit.params.to_numpy() * 1.01, method="newton", disp=False)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose([*fit.std_errors, fit.loglik], [*expected.bse, expected.llf], rtol=1e-6)
    assert (rows["deaths"] == 0).any() and (fit.frailties()["lower"] > 0).all()


def test_hougaard_is_at_its_maximum_and_contains_the_gamma(areas):
    fit = model(family="hougaard").fit(areas)
    assert fit.status == "converged" and fit.params.index[-1] == "frailty:area:theta"

    def loglik(terms):
        events, expected, rest = sums(terms, areas)
        rate, theta = np.exp(terms[2]) / (1 - terms[3]), terms[3]
        growth, moments = 1 + rate * expected, [np.ones(60)]
        for n in range(int(events.max())):
            k = np.arange(n + 1)[:, None]
            cumulants = special.poch(1 - theta, k) * rate**k * growth ** (theta - 1 - k)
            moments.append((special.comb(n, k) * cumulants * moments[::-1]).sum(axis=0))
        own = np.array(moments)[events.astype(int), np.arange(60)]
        return rest + (np.log(own) - (growth**theta - 1) / (theta * rate)).sum()

    assert_is_maximum(
        fit, loglik, np.where(np.arange(4) == 2, np.log(fit.params.abs()), fit.params)
    )
    row = jp.anova(model().fit(areas), fit).iloc[1]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], 1) / 2)


def test_hougaard_s_limits_for_a_group_at_one_half_are_those_of_a_generalised_inverse_gaussian():
    events, hazard = np.array([0.0, 1, 12, 300]), np.array([0.0, 3, 5, 200])
    groups, shares = Groups(events, *[np.ones(4)] * 3), np.tile([0.025, 0.975], (4, 1))
    law = Posterior(Mixing("hougaard", most_events=300), np.array([0.8, 1.0]), groups, hazard)
    root = np.sqrt(1 + 2 * 0.8 * hazard)
    for count, scale, limits in zip(events, 1 / root, law.quantiles(shares), strict=True):
        z = np.geomspace(1e-3, 60, 200_001)
        logs = (count - 0.5) * np.log(z) - (z / scale + scale / z) / (2 * 0.8 * scale)
        chances = special.softmax(logs)
        assert_allclose(np.interp(limits, z, chances.cumsum() - chances / 2), shares[0], atol=1e-6)
    moments = [inverse_gaussian_term(events[:3] + i, hazard[:3], 0.8) for i in (0, 1)]
    assert_allclose(law.means()[:3], np.exp(moments[1] - moments[0]))


def test_nested_groups_against_a_plain_double_integral(areas):
    fit = model(["region", "area"], family="lognormal").fit(areas)

    def on_grid(terms, grid):
        """By log frailty: the outer chances, the total's given the outer, and each area's term."""
        (events, expected, rest), (outer, inner) = sums(terms, areas), np.exp(terms[2:] / 2)
        step, own = grid[1] - grid[0], np.outer(events, grid) - np.outer(expected, np.exp(grid))
        given = step * stats.norm.pdf(grid, grid[:, None], inner)
        return step * stats.norm.pdf(grid, 0, outer), given, np.exp(own), rest

    def loglik(terms):
        chances, given, own, rest = on_grid(terms, np.linspace(-9, 9, 241))
        return rest + np.log((own @ given).reshape(15, 4, -1).prod(axis=1) @ chances).sum()

    at = np.append(fit.params[:2], np.log(fit.params[2:]))
    assert_is_maximum(fit, loglik, at)

    chances, given, own, _ = on_grid(at, grid := np.linspace(-5, 5, 2001))
    of_region = chances * (own[:4] @ given).prod(axis=0)
    of_area = own[0] * (of_region / (own[0] @ given) @ given)
    table = fit.frailties()
    assert table["area"].isna().tolist() == [False] * 60 + [True] * 15
    for row, density in ((0, of_area), (60, of_region)):
        chances = density / density.sum()
        limits = np.exp(np.interp([0.025, 0.975], chances.cumsum() - chances / 2, grid))
        assert_allclose(table.iloc[row, -3:].tolist(), [chances @ np.exp(grid), *limits], rtol=2e-4)
    rate = np.exp(at[0] + fit.params[2:].sum() / 2)
    assert_allclose(fit.predict({"x": [0]})["estimate"], rate)
    assert_allclose(fit.predict({"x": [0]}, frailty=2)["estimate"], 2 * np.exp(at[0]))


def test_drawn_counts_have_the_frailty_s_variance(areas):
    fit = model().fit(areas)
    drawn = fit.simulate(pd.DataFrame({"area": np.arange(8000) // 2, "x": 0, "years": 2}), seed=1)
    first, second = drawn["deaths"].to_numpy().reshape(-1, 2).T / (2 * np.exp(fit.params.iloc[0]))
    assert first.mean() == pytest.approx(1, abs=0.06)
    assert np.cov(first, second)[0, 1] == pytest.approx(fit.params["frailty:area"], rel=0.15)


def test_factors_held_as_codes_give_the_same_fit(areas, monkeypatch):
    rows = areas.assign(kind=pd.Categorical(areas["row"] % 18), deaths=4 * areas["deaths"] + 1)
    factors = jp.Poisson("deaths ~ x + kind", exposure="years", frailty="area")
    monkeypatch.setattr("jaxph._formulas.design.FEWEST_CELLS_CODED", 1)
    fit = factors.fit(rows)

    def loglik(terms):
        moved = rows.assign(years=rows["years"] * np.exp(np.append(0, terms[2:19])[rows["kind"]]))
        events, expected, rest = sums(terms, moved)
        return rest + gamma_term(events, expected, np.exp(terms[19])).sum()

    assert isinstance(contents(fit).sample.rows.covariates.host.matrices[0], CodedMatrix)
    assert_is_maximum(fit, loglik)


def test_terms_and_groups_are_shown_in_words(areas):
    rows = areas.assign(side=np.where(areas["row"] % 2, "east", "west"))
    fit = jp.Poisson("deaths ~ side + poly(x, 2)", exposure="years", frailty="region").fit(rows)
    ratios, bases = str(fit).split("Coefficients of splines and polynomials")
    assert "poly(x, 2)[" in bases and "poly(x, 2)[" not in ratios
    assert [label.get_text() for label in fit.plot("forest").get_yticklabels()] == [
        "side: west vs east"
    ]
    ax = fit.plot("frailties", labels={"region": "county", "region:3": "Kent"})
    assert ax.get_xlabel() == "county, by rank"
    assert "Kent" in [label.get_text() for label in ax.get_xticklabels()]
    pyplot.close("all")
    with pytest.raises(jp.DataError, match="Poisson fits with a frailty"):
        fit.overdispersion_test()


def test_few_groups_are_few_clusters_only_for_a_sandwich(areas):
    assert model("region").fit(areas).notes == []
    assert "fewer than 20 clusters" in model("region").fit(areas, robust=True).notes[0]
