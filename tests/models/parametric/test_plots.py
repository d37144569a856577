"""What the figures of laws hold."""

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from law_formulas import TABLE
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import jaxph as jp


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_mortality_with_the_range_over_years(counts, old_men, ax):
    assert counts.plot(ax=ax) is ax and ax.get_yscale() == "log"
    observed, fitted = (line.get_ydata() for line in ax.lines[:2])
    totals = old_men.groupby("age")[["deaths", "person_years"]].sum()
    assert_allclose(observed, totals["deaths"] / totals["person_years"])
    assert_allclose(fitted, paper.increments(paper.of_fit(counts), range(70, 100), range(71, 101)))
    band, rates = ax.collections[0].get_paths()[0].vertices, old_men.eval("deaths / person_years")
    assert_allclose([band[:, 1].min(), band[:, 1].max()], [rates.min(), rates.max()])


def test_survival_counts_from_the_first_age(counts, ax):
    ages, survival = counts.plot("survival", ax).lines[0].get_data()
    assert_allclose(-np.log(survival), paper.increments(paper.of_fit(counts), 70 + 0 * ages, ages))
    assert ax.get_ylabel() == "survival from 70"


def test_the_mean_curve_lies_over_kaplan_meier(records, mgus, ax):
    fitted, observed = records.plot(ax=ax).lines[:2]
    alpha, beta, age, male = records.params
    risks = np.exp(alpha + age * mgus["age"] + male * mgus["male"]).to_numpy()
    mean = np.exp(-np.outer(fitted.get_xdata() ** beta, risks)).mean(axis=1)
    assert_allclose(fitted.get_ydata(), mean, atol=0.005)
    wanted = SurvfuncRight(mgus["followup"], mgus["death"])
    at_deaths = np.isin(observed.get_xdata(), wanted.surv_times)
    assert_allclose(observed.get_ydata()[at_deaths], wanted.surv_prob)


def test_the_mean_hazard_is_that_of_the_survivors(records, mgus, ax):
    times, hazard = records.plot("hazard", ax).lines[0].get_data()
    alpha, beta, age, male = records.params
    risks = np.exp(alpha + age * mgus["age"] + male * mgus["male"]).to_numpy()
    alive = np.exp(-np.outer(times**beta, risks))
    assert_allclose(hazard, beta * times ** (beta - 1) * (alive @ risks) / alive.sum(axis=1), 0.06)


def test_new_rows_and_causes_are_named(records, counts, ax):
    new = {"age": [60, 80], "male": [1, 1]}
    assert legend(records.plot("incidence", ax, new=new)) == ["age 60", "age 80"]
    ax.clear()
    jp.combine_causes({"$a$": records, "b": counts}).plot("survival", ax, new=new)
    assert legend(ax) == ["age 60", "age 80"]


def test_the_heat_map_shows_each_q_and_its_family(danish_laws, ax):
    danish_laws.plot("heatmap", ax)
    shown, families = zip(*(text.get_text().split() for text in ax.texts), strict=True)
    assert_allclose(np.double(shown), danish_laws.by_transform().T.to_numpy().ravel(), rtol=5e-3)
    best = danish_laws.table.groupby(["sex", "transform"])["family"].first()
    assert list(families) == best.tolist()


def areas(old_men, count):
    """Series with rising mortality, and then one without deaths."""
    rows = old_men.query("year == 1996")
    scales = [*np.linspace(1, 2, count), 0]
    data = pd.concat(rows.assign(area=i, deaths=rows["deaths"] * s) for i, s in enumerate(scales))
    return jp.compare_laws(TABLE, data, families="weibull", transforms="gompertz", by="area")


def test_each_of_many_series_has_a_panel_and_a_row(old_men, ax):
    laws = areas(old_men, 13)
    laws.plot("mortality", ax)
    assert [panel.get_title() for panel in ax.child_axes] == [f"{i}\nGompertz" for i in range(13)]
    assert "Not shown: 1 series" in ax.get_title()
    cells = [text.get_text() for text in laws.plot(ax=Figure().subplots()).texts]
    assert cells == ["0\nweibull"] * 13 + ["failed"]


def test_very_many_series_are_all_in_a_summary(old_men, ax):
    laws = areas(old_men, 25)
    assert [text.get_text() for text in laws.plot("heatmap", ax).texts] == ["25"]
    assert "in 26 series\nNot shown: 1 series" in ax.get_title()
    ax, rows = laws.plot("mortality", Figure().subplots()), old_men.query("year == 1996")
    fitted = paper.increments(paper.of_fit(laws.best(0)), range(70, 100), range(71, 101))
    assert_allclose(ax.lines[0].get_ydata(), rows.eval("deaths / person_years") / fitted, 1e-5)
    assert "How 25 series" in ax.get_title()
    assert "The series in which each law is best" in str(laws) and "\n24 " in str(laws)


def test_legends_keep_off_the_data(counts, least_q):
    for draw in (counts.plot, least_q.q_test(199, seed=1).plot):
        ax = draw(ax=Figure(layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1


def test_the_q_test_marks_its_statistic_and_bound(least_q, ax):
    test = least_q.q_test(199, seed=1)
    marks = [line.get_xdata()[0] for line in test.plot(ax).lines]
    assert marks == [test.statistic, test.bound]


def test_labels_stay_text_in_a_report(old_men, ax, tmp_path):
    data = old_men.assign(sex="<b>$x^$")
    laws = jp.compare_laws(TABLE, data, families="weibull", transforms="gompertz", by="sex")
    assert legend(laws.plot("mortality", ax))[0] == r"<b>\$x^\$: Gompertz"
    laws.report(tmp_path / "laws.html")
    page = (tmp_path / "laws.html").read_text()
    assert "&lt;b&gt;" in page and "<b>$" not in page
