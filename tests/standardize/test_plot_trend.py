"""The figure of trends with bands."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxph as jp
from jaxph._report.plots.trends import plot_trend


@pytest.fixture
def ax():
    return Figure().subplots()


def frame(**keys):
    rates = pd.DataFrame(keys)
    estimate = np.arange(len(rates)) + 1.0
    return rates.assign(estimate=estimate, lower=estimate - 0.5, upper=estimate + 0.25)


def test_lines_and_bands_hold_the_values_in_order_of_time(ax):
    rates = frame(year=[2001, 2000, 2000, 2001], sex=["_f", "_f", "$m^$", "$m^$"])
    assert plot_trend(rates, "year", by="sex", ax=ax) is ax
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[2000, 2], [2001, 1]],
        [[2000, 3], [2001, 4]],
    ]
    corners = set(map(tuple, ax.collections[0].get_paths()[0].vertices))
    assert corners == {(2000, 1.5), (2000, 2.25), (2001, 0.5), (2001, 1.25)}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [" _f", r"\$m^\$"]
    ax.figure.draw_without_rendering()


def test_labels_keep_their_order_when_a_line_skips_one(ax):
    rates = frame(period=["early", "late", "early", "middle", "late"], sex=list("ffmmm"))
    plot_trend(rates, "period", by=["sex"], ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["early", "middle", "late"]
    assert ax.lines[0].get_xdata().tolist() == [0, 2]


def test_a_point_between_gaps_is_still_seen(ax):
    rates = frame(month=pd.period_range("2000-01", periods=4, freq="M"))
    rates.loc[1, ["estimate", "lower", "upper"]] = np.nan
    plot_trend(rates, "month", ax=ax)
    assert ax.lines[0].get_markevery() == [True, False, False, False]
    assert ax.collections[1].get_segments()[0][:, 1].tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (frame(year=[1, 1]), "repeats in rows 1.*in by"),
        (frame(year=[1, None]), "missing in rows 1"),
        (frame(Year=[1, 2]), "Did you mean 'Year'"),
        (frame(year=[]), "frame with rows"),
    ],
)
def test_bad_input(ax, rates, message):
    with pytest.raises(jp.DataError, match=message):
        plot_trend(rates, "year", ax=ax)
