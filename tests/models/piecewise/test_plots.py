import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from piecewise_cases import TRUE_SHIFTS, any_union
from support import FROM_R

import jaxph as jp


@pytest.fixture
def ax():
    return Figure().subplots()


def at(line, time):
    return np.interp(time, *line.get_data())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_survival_is_drawn_over_kaplan_meier(deaths, ax):
    assert deaths.plot("survival", ax) is ax
    fitted, observed = ax.lines[:2]
    expected = FROM_R["mgus_kaplan_meier"]
    assert_allclose(at(observed, expected["times"][:3]), expected["survival"][:3], rtol=1e-6)
    assert at(fitted, 60) == pytest.approx(expected["survival"][1], abs=0.01)
    assert len(ax.collections) == 1


def test_new_rows_get_their_own_curves(causes, man, ax):
    causes.plot("incidence", ax, new=man)
    assert legend(ax) == ["death", "progression"]
    expected = FROM_R["mgus_competing"]["incidence_man_70"]
    assert_allclose([at(line, 60) for line in ax.lines], [expected[c][1] for c in legend(ax)])


def test_shifted_groups_are_drawn_apart(unions, ax):
    any_union(shift=TRUE_SHIFTS).fit(unions).plot("hazard", ax)
    assert legend(ax) == ["shift +0", "shift +1", "shift +2", "shift +3", "observed"]


def test_labels_are_not_mathtext_and_a_report_holds_every_figure(unions, ax, tmp_path):
    rows = unions.assign(cohort=unions["cohort"].replace({"1938-47": r"$\bad{$ <b>"}))
    fit = any_union(strata="cohort", shift=jp.Shift("higher")).fit(rows)
    fit.plot("survival", ax).figure.savefig(tmp_path / "survival.png")
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 5
    assert "<b>" not in page
