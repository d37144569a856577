"""Figures of many series, of groups, of spells and of a network: what they hold and admit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph._report.plots.estimates import forest


@pytest.fixture
def ax():
    return Figure().subplots()


def caption(ax):
    return " ".join((ax.figure.get_supxlabel() or ax.get_title("left")).split())


def series(count):
    table = pd.DataFrame([(a, y, a + y - 2000.0) for a in range(count) for y in (2000, 2001, 2002)])
    table.columns = ["area", "year", "estimate"]
    return table.assign(lower=table["estimate"] - 1, upper=table["estimate"] + 1)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_legend_is_off_the_data_and_within_the_figure(columns):
    axes = Figure().subplots(1, columns, squeeze=False)[0]
    ax = jp.plot_trend(series(3), "year", by="area", ax=axes[0], labels={"area:1": "North"})
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= box.x0 and box.x1 <= (
        axes[1].bbox.x0 if columns > 1 else ax.figure.bbox.x1
    )
    assert [text.get_text() for text in ax.get_legend().texts] == ["area 0", "North", "area 2"]


def test_more_series_get_a_panel_each(ax):
    assert jp.plot_trend(series(20), "year", by="area", ax=ax) is ax
    assert [panel.get_title() for panel in ax.figure.axes] == [f"area {a}" for a in range(20)]
    assert ax.figure.axes[7].lines[0].get_ydata().tolist() == [7, 8, 9]


@pytest.mark.parametrize(("count", "columns"), [(61, 1), (21, 2)])
def test_very_many_or_in_shared_figures_a_summary(count, columns):
    ax = Figure().subplots(1, columns, squeeze=False)[0, 0]
    jp.plot_trend(series(count), "year", by="area", ax=ax)
    assert len(ax.figure.axes) == columns and len(ax.lines) == count + 1
    assert_allclose(ax.lines[-1].get_ydata(), count // 2 + np.arange(3))
    assert f"summary of {count} series" in caption(ax)
    ax.clear()
    assert not caption(jp.plot_trend(series(2), "year", by="area", ax=ax))


def test_ages_along_an_axis(ax):
    rates = series(1).assign(age=["10-14", "5-9", "<5"])
    assert jp.plot_trend(rates, "age", ax=ax).lines[0].get_ydata().tolist() == [2, 1, 0]


def test_a_long_forest_has_every_estimate(ax):
    table = series(30).assign(term=lambda rows: rows.index.astype(str))
    table.loc[0, "estimate"], table.loc[1, "upper"] = np.nan, np.inf
    forest(table, "x", False, ax)
    assert ax.lines[1].get_xdata().tolist() == sorted(table["estimate"][1:])
    assert "Not drawn: 1 with" in caption(ax) and "No interval for 1" in caption(ax)


def test_a_term_across_years_and_areas(ax):
    road = jp.datasets.load("road_deaths")
    road.loc[(road["year"] == 1995) & (road["age_group"] == "60+"), "deaths"] = -1
    road = road.query("year != 1991 or age_group != '15-39'")
    fits = jp.Poisson("deaths ~ age_group", exposure="person_years").fit_by(road, ["sex", "year"])
    fits.plot("age_group[T.60+]", ax)
    rates = road.set_index(["sex", "age_group", "year"]).sort_index().eval("deaths / person_years")
    ratios = (rates["male", "60+"] / rates["male", "15-39"]).drop([1991, 1995])
    assert_allclose(pd.Series(*ax.lines[1].get_data()[::-1])[ratios.index], ratios)
    assert ax.get_ylabel() == "age group: 60+ (rate ratio)" and ax.get_yscale() == "log"
    assert "2 groups (female, 1995; male, 1995) failed" in caption(ax)
    assert "2 groups (female, 1991; male, 1991) may have another reference" in caption(ax)
    with pytest.raises(jp.DataError, match="along must be one of 'sex', 'year'"):
        fits.plot(along="age_group")
    areas = fits["male", 1990].model.fit_by(road.assign(area=road["year"] % 3), "area")
    names = areas.plot(ax=Figure().subplots()).get_yticklabels()
    assert [name.get_text() for name in names] == [
        "area 0 (no finite estimate)",
        "area 1",
        "area 2",
    ]


def test_a_spline_is_no_ratio(ax, tmp_path):
    road = jp.datasets.load("road_deaths")
    model = jp.Poisson("deaths ~ bs(year, df=3) + sex", exposure="person_years")
    fit = model.fit(road)
    assert [text.get_text() for text in fit.plot(ax=ax).get_yticklabels()] == [
        "sex: male vs female"
    ]
    assert "Not drawn: 3 coefficients" in caption(ax)
    for result in (fit, model.fit_by(road, "age_group")):
        tables = {block.split(",")[0]: block for block in str(result).split("\n\n")}
        assert "bs(" not in tables["Rate ratios"]
        assert "bs(year, df=3)[1]" in tables["Coefficients of splines and polynomials"]
    assert fit.summary()["ratio"][1:].notna().all()
    fit.report(tmp_path / "page.html", labels={"male": "men"})
    page = (tmp_path / "page.html").read_text()
    assert "sex: men vs female" in page and "year, spline 1" in page and "[T." not in page


def test_spells_are_drawn_among_those_at_risk(ax):
    """Simulated: an illness multiplies the hazard by 8, so late spells are unlike early ones."""
    random = np.random.default_rng(1)
    onset, well, ill = random.exponential([[3], [30], [30 / 8]], (3, 1000))
    death = np.where(well < onset, well, onset + ill)
    first = pd.DataFrame({"a": 0.0, "b": np.minimum(death, onset), "dies": well < onset, "ill": 0})
    second = pd.DataFrame({"a": onset, "b": death, "dies": True, "ill": 1})[well > onset]
    spells = pd.concat([first, second]).query("a < 10").eval("dies = dies & (b < 10)")
    spells["b"] = spells["b"].clip(upper=10)
    fit = jp.PiecewiseExponential("Surv(a, b, dies) ~ ill", breaks=[0, 10]).fit(spells)
    assert fit.plot(ax=ax).get_ylabel() == "hazard" and "rows at risk" in caption(ax)

    ax = fit.plot("survival", Figure().subplots())
    totals = spells.eval("time = b - a").groupby("ill")[["dies", "time"]].sum()
    rates = (totals["dies"] / totals["time"])[spells["ill"]].to_numpy()
    grid = np.linspace(0, 10, 2001)
    at_risk = (spells["a"].to_numpy() < grid[1:, None]) & (grid[1:, None] <= spells["b"].to_numpy())
    expected = np.exp(-np.append(0, np.cumsum(at_risk @ rates / at_risk.sum(axis=1))) / 200)
    (times, fitted), observed = ax.lines[0].get_data(), ax.lines[1].get_data()
    assert_allclose(fitted, np.interp(times, grid, expected), atol=1e-3)
    assert_allclose(np.interp(observed[0], times, fitted), observed[1], atol=0.03)
    # The band at the end is about as wide as that of a share of 1,000.
    band = ax.collections[0].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == times[-1], 1])
    assert width == pytest.approx(
        2 * 1.96 * np.sqrt(fitted[-1] * (1 - fitted[-1]) / 1000), rel=0.15
    )


def test_a_network_shows_its_training(ax):
    def loglik(p, columns):
        return -((columns["y"] - jnp.tanh(columns["x"][:, None] * p["w"]) @ p["v"]) ** 2)

    x, start = np.linspace(-2, 2, 50), np.linspace(-0.5, 0.5, 25)
    adam = jp.Adam(0.01, steps=20, finish=False)
    fit = jp.Custom(loglik, {"w": start, "v": start}).fit({"x": x, "y": np.sin(x)}, solver=adam)
    assert_allclose(fit.plot(ax=ax).lines[0].get_ydata(), fit.history["loss"])
    assert_allclose(
        fit.plot("forest", Figure().subplots()).lines[1].get_xdata(), np.sort(fit.params)
    )


def test_a_cause_with_a_sign_in_its_label_is_no_transition(mgus):
    rows = mgus.assign(outcome=mgus["outcome"].astype(str).replace("progression", "spike>3"))
    fit = jp.CompetingRisks("Surv(months, outcome) ~ age", breaks=[0, 432]).fit(rows)
    ax = fit.plot("forest", ax=Figure().add_subplot())
    assert "spike>3 \N{EN DASH} age" in [label.get_text() for label in ax.get_yticklabels()]
