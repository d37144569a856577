"""`tabulate` on several time scales."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, external

import jaxph as jp

AGES = {"age": ("birth", [0, 60, 120])}
ONE = {"a": [1998.0], "b": [2003.0], "d": [1], "birth": [1941.5]}


def test_one_life_on_paper():
    table = jp.tabulate("Surv(a, b, d)", ONE, breaks=[1995, 2000, 2005], scales=AGES)
    assert table.attrs["notes"] == []
    assert table.columns.tolist() == ["start", "end", "age", "age_end", "events", "exposure"]
    assert table.to_numpy().tolist() == [
        [1995, 2000, 0, 60, 0, 2],
        [2000, 2005, 0, 60, 0, 1.5],
        [2000, 2005, 60, 120, 1, 1.5],
    ]


def test_diabetes_agrees_with_epi():
    expected = json.loads((REFERENCE / "hazards_from_r.json").read_text())["diabetes_scales"]
    rows, keys = pd.read_csv(external("diabetes.csv")), ["start", "age", "duration"]
    scales = {"age": ("birth", [0, 60, 80, 120]), "duration": ("diagnosis", [0, 1, 5, 20])}
    outcome = "Surv(diagnosis, exit, death)"
    table = jp.tabulate(outcome, rows, breaks=[1995, 2000, 2005, 2010], scales=scales)
    lexis = pd.DataFrame(expected["table"]).sort_values(keys)
    assert_allclose(table[lexis.columns], lexis, rtol=1e-12)
    treated = jp.split(outcome, rows, at="insulin").query("after_insulin")
    found = treated["spell_event"].sum(), treated.eval("spell_exit - spell_entry").sum()
    assert_allclose(found, list(expected["after_insulin"].values()), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxph.DataWarning")
@pytest.mark.parametrize(("unit", "n_groups"), [(1, 3), (0.1, 3), (1 / 365.25, 3), (0.1, 2000)])
def test_cells_are_those_of_counting_each_unit_of_time(unit, n_groups, monkeypatch):
    """Whole times make cuts coincide, and a fractional unit makes them differ by rounding."""
    monkeypatch.setattr("jaxph._observed.tabulation._HELD_AT_ONCE", 1000)
    monkeypatch.setattr("jaxph._observed.lexis._RECORDS_AT_ONCE", 700)
    random, n = np.random.default_rng(0), 2000
    rows = pd.DataFrame({"a": random.integers(0, 30, n), "born": random.integers(-45, 3, n)})
    rows = rows.assign(b=rows["a"] + random.integers(1, 20, n), w=random.integers(1, 4, n))
    rows = rows.assign(g=random.integers(0, n_groups, n), c=random.choice(["censored", *"xy"], n))
    edges = {"start": np.arange(2, 45), "age": np.arange(0, 80, 2), "stay": np.arange(18)}

    days = rows.loc[rows.index.repeat(rows["b"] - rows["a"])]
    days = days.assign(t=days["a"] + days.groupby(level=0).cumcount() + 0.5)
    for name, origin in {"start": 0, "age": days["born"], "stay": days["a"]}.items():
        days[name] = pd.cut(days["t"] - origin, edges[name], labels=edges[name][:-1]).astype(float)
    ends = days["w"] * (days["t"] + 0.5 == days["b"])
    days = days.assign(x=ends * (days["c"] == "x"), y=ends * (days["c"] == "y"))
    expected = days.groupby(["g", *edges], as_index=False)[["x", "y", "w"]].sum()

    rows[["a", "b", "born"]] = 1990 + rows[["a", "b", "born"]] * unit
    scales = {"age": ("born", edges["age"] * unit), "stay": ("a", edges["stay"] * unit)}
    breaks = 1990 + edges["start"] * unit
    table = jp.tabulate("Surv(a, b, c) ~ g", rows, breaks=breaks, scales=scales, weights="w")
    table["start"] -= 1990
    table[[*edges, "exposure"]] /= unit
    assert_allclose(table[["g", *edges, "x", "y", "exposure"]], expected, rtol=1e-9)


DATED = {
    "born": pd.to_datetime(["1940-07-01", "1930-01-01"]),
    "entry": pd.to_datetime(["2000-01-01", "2001-03-01"]),
    "died": pd.to_datetime(["2001-01-01", None]),
    "seen": pd.to_datetime([None, "2001-03-31"]),
}
EXIT = "where(present(died), died, seen)"


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (f"years(entry), years({EXIT})", 365.25),
        (f"days({EXIT} - entry)", 1),
        (f"days({EXIT} - entry) / 30", 30),
        (f"months(entry - born), months({EXIT} - born)", 365.25 / 12),
    ],
)
def test_a_date_is_read_as_the_exit_s_date_is(times, days):
    """Sixty years of 365.25 days from 1 July 1940 end on 1 July 2000, after 182 days."""
    scales = {"age": ("born", [0, 60 * 365.25 / days, np.inf])}
    table = jp.tabulate(f"Surv({times}, present(died))", DATED, breaks=[0, 3000], scales=scales)
    assert_allclose(table["exposure"] * days, [182, 184 + 30])
    assert table["events"].tolist() == [0, 1]


@pytest.mark.parametrize("origin", ["2000-10-10", pd.Timestamp("2000-10-10"), "date('2000-10-10')"])
def test_an_origin_may_be_one_date(origin):
    scales = {"reform": (origin, [-1000, 0, 1000])}
    table = jp.tabulate(f"Surv(days({EXIT} - entry), 0)", DATED, breaks=[0, 999], scales=scales)
    assert_allclose(table["exposure"], [283, 83 + 30])


def test_a_date_that_the_exit_cannot_place_is_refused():
    with pytest.raises(jp.DataError, match="'born' is a date, but the exit"):
        jp.tabulate("Surv(years(entry) + 1, 0)", DATED, breaks=1, scales={"age": ("born", [0, 99])})
    with pytest.raises(jp.DataError, match="not dates"):
        jp.tabulate("Surv(years(entry), 0)", DATED, breaks=DATED["entry"])


def test_what_is_left_out_is_counted_once():
    rows = {"a": [1998, 1998, 1990], "b": [2003] * 3, "d": [1] * 3, "birth": [1941.5, None, 1950]}
    with pytest.warns(jp.DataWarning):
        table = jp.tabulate(
            "Surv(a, b, d)", rows, breaks=[1995, 2005], scales={"age": ("birth", [46, 60])}
        )
    assert table[["events", "exposure"]].to_numpy().tolist() == [[1, 3.5 + 7]]
    missing, early, aged = table.attrs["notes"]
    assert "1 row with a missing value in 'birth'" in missing
    assert "5 units of person-time and 0 events, in 1 row" in early
    assert "of 'age', 46 to 60: 2.5 units of person-time and 1 event, in 2 rows" in aged


def test_an_event_at_entry_is_kept_on_every_scale():
    rows = {"a": [2000, 2000], "b": [2000, 2001], "d": [1, 0], "birth": [1950, 1950]}
    scales = AGES | {"stay": ("a", [0, 1, 5])}
    table = jp.tabulate("Surv(a, b, d)", rows, breaks=[2000, 2005], scales=scales)
    assert table[["stay", "events", "exposure"]].to_numpy().tolist() == [[0, 1, 1]]


def test_memory_follows_neither_the_spells_nor_the_grid():
    n = 4000
    rows = {"id": np.arange(n) % 4, "t": np.full(n, 1000), "born": np.full(n, -0.5)}
    scales = {name: ("born", range(2000)) for name in ("x", "y")}
    tracemalloc.start()
    table = jp.tabulate("Surv(t, 1) ~ id", rows, breaks=range(1001), scales=scales)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 8000 and (table["exposure"] == 500).all()
    assert peak < 150e6  # The 8 million spells would take 256 MB, and the grid 128 GB.


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        (["birth"], "must be a dict"),
        ({"age": [0, 60]}, "origin and its breaks"),
        ({"age": ("brith", [0, 60])}, "Did you mean 'birth'"),
        ({"age": (None, [0, 60])}, "origin of 'age' takes a column"),
        ({"age": ("birth / 0", [0, 60])}, "not finite"),
        ({"age": ("birth", [60, 0])}, "In the scale 'age', breaks must rise"),
        ({"end": ("birth", [0, 60])}, "own column 'end'"),
        ({"age": ("birth", [0, 10])}, "No follow-up lies within.*of 'age'"),
    ],
)
def test_bad_scales(scales, message):
    with pytest.raises(jp.DataError, match=message):
        jp.tabulate("Surv(a, b, d)", ONE, breaks=[1995, 2005], scales=scales)
