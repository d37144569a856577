"""What the figures of laws hold."""

import law_formulas as paper
import numpy as np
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


def test_the_heat_map_shows_each_q(danish_laws, ax):
    danish_laws.plot("heatmap", ax)
    shown = [float(text.get_text()) for text in ax.texts]
    assert_allclose(shown, danish_laws.by_transform().to_numpy().ravel(), rtol=5e-3)


def test_the_q_test_marks_its_statistic_and_bound(least_q, ax):
    test = least_q.q_test(199, seed=1)
    marks = [line.get_xdata()[0] for line in test.plot(ax).lines]
    assert marks == [test.statistic, test.bound]


def test_labels_stay_text_in_a_report(old_men, ax, tmp_path):
    data = old_men.assign(sex="<b>$x^$")
    laws = jp.compare_laws(TABLE, data, families="weibull", transforms="gompertz", by="sex")
    assert legend(laws.plot("mortality", ax))[0] == r"<b>\$x^\$: weibull gompertz"
    laws.report(tmp_path / "laws.html")
    page = (tmp_path / "laws.html").read_text()
    assert "&lt;b&gt;" in page and "<b>$" not in page
