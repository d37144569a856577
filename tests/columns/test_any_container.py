"""The same data give the same results in every container, storage type, index and row order."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from containers import HOLDERS, STORES, stores_for
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxph as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")

VALUES = {
    "decimal": [0.1, 0.2, 0.3, 0.7, 12.3],
    "count": [0, 1, 3, 100],
    "identifier": [202401010000000001, 202401010000000002, 202401010000000003],
    "flag": [True, False],
    "label": ["c", "a", "b"],
    "date": [date(2021, 1, 1), date(2020, 12, 31), date(1950, 7, 1)],
    "duration": [timedelta(31), timedelta(1), timedelta(400)],
}
# For each kind, a time to event, and what it is in plain Python.
TIMES = {
    "decimal": ("x", float),
    "count": ("x * x + 1", lambda x: x * x + 1),
    "identifier": ("1 + (x == 202401010000000002)", lambda x: 1 + (x % 10 == 2)),
    "flag": ("x + 1", lambda x: x + 1),
    "label": ("1 + (x == 'b')", lambda x: 1 + (x == "b")),
    "date": ("days(x - date('1900-01-01'))", lambda x: (x - date(1900, 1, 1)).days),
    "duration": ("days(x)", lambda x: x.days),
}


def plain(key):
    return key.date() if isinstance(key, pd.Timestamp) else key


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("holder", ["dict", "frame"])
def test_every_type_gives_what_counting_gives(holder, kind):
    for store in stores_for(holder, kind):
        for gaps in ([], [None]):
            values = gaps + VALUES[kind] + VALUES[kind][:1]
            ones = [1] * len(values)
            data = HOLDERS[holder]({"x": STORES[kind][store](values), "one": ones})
            levels = sorted(VALUES[kind])
            found = jp.rates(data, events="one", exposure="one", by="x")
            assert list(map(plain, found["x"])) == levels, store
            assert found["events"].tolist() == [values.count(x) for x in levels], store
            text, time = TIMES[kind]
            times = [time(x) for x in values if x is not None]
            breaks = [0, *sorted(set(times))]
            found = jp.tabulate(f"Surv({text}, one)", data, breaks=breaks)
            assert found["events"].tolist() == [times.count(t) for t in breaks[1:]], store


ROWS = 24
KINDS = {"time": "decimal", "n": "count", "id": "identifier", "died": "flag", "group": "label"}
KINDS |= {"entry": "date", "stay": "duration"}


@st.composite
def tables(draw):
    """Columns as lists, and the same rows shuffled and stored in another way."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    lists = {}
    for name, kind in KINDS.items():
        lists[name] = [VALUES[kind][i] for i in rng.permutation(ROWS) % len(VALUES[kind])]
        if draw(st.booleans()):
            lists[name][rng.integers(ROWS)] = None
    order, holder = rng.permutation(ROWS), draw(st.sampled_from(list(HOLDERS)))
    stored = {}
    for name, kind in KINDS.items():
        store = STORES[kind][draw(st.sampled_from(stores_for(holder, kind)))]
        stored[name] = store([lists[name][row] for row in order])
    return lists, HOLDERS[holder](stored)


def examples(count):
    slow = [HealthCheck.too_slow]
    return settings(max_examples=count, deadline=None, derandomize=True, suppress_health_check=slow)


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        if values.dtype.kind == "f":
            assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)
        else:
            assert list(map(plain, found[name])) == list(map(plain, values))


@examples(20)
@given(tables())
def test_tables_of_rates(pair):
    counts = {"events": "n", "exposure": "time"}
    for compute in (
        lambda d: jp.rates(d, **counts, by=["id", "entry"]),
        lambda d: jp.standardize_direct(d, **counts, strata="group", by="id", standard="pooled"),
        lambda d: jp.standardize_indirect(d, **counts, strata="id", by="group", standard="pooled"),
        lambda d: jp.trend_test(d, **counts, score="time", by="group"),
        lambda d: jp.tabulate("Surv(time, died) ~ id + group", d, breaks=[0, 0.1, 0.3, 12.3]),
        lambda d: jp.empirical("Surv(days(stay), died) ~ time", d, times=[1, 31]),
    ):
        assert_same(*map(compute, pair[::-1]))


@examples(15)
@given(tables())
def test_fits(pair):
    model = jp.Poisson("n ~ group + I(years(entry) >= 2021)", exposure="time")
    expected, found = (model.fit(data, cluster="id") for data in pair)
    assert found.n_rows == expected.n_rows
    pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-6, atol=1e-8)
    pd.testing.assert_series_equal(found.std_errors, expected.std_errors, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("holder", HOLDERS)
def test_groups_and_new_rows(holder):
    lists = {"id": VALUES["identifier"] * 2, "time": [0.1] * 3 + [0.3] * 3, "n": [1, 2, 3, 6, 9, 3]}

    def stored(turn, rows):
        names = {name: stores_for(holder, KINDS[name]) for name in lists}
        stores = {n: STORES[KINDS[n]][s[turn % len(s)]] for n, s in names.items()}
        return HOLDERS[holder]({name: store(rows[name]) for name, store in stores.items()})

    model = jp.Poisson("n ~ C(time)")
    gappy = {name: [None if name == "id" else v[0], *v] for name, v in lists.items()}
    for turn in (1, 3, 4, 6):
        fits = model.fit_by(stored(turn, gappy), "id")
        assert list(fits) == VALUES["identifier"]
        fit = fits[VALUES["identifier"][1]]
        assert_allclose(fit.params["C(time)[T.0.3]"], np.log(9 / 2), rtol=1e-6)
        found = fit.predict(stored(turn + 1, lists), "count")["estimate"]
        assert_allclose(found, [2, 2, 2, 9, 9, 9], rtol=1e-6)
