"""Seeded random data: what must change nothing, and agreement with statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import effects, poisson, split

import jaxph as jp

pytestmark = pytest.mark.parametrize("seed", range(6))


def sample(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(140, 250)
    rows = pd.DataFrame({"x": rng.normal(size=count), "g": rng.choice(list("abc"), count)})
    rows["s"], rows["w"] = rng.integers(0, 2, count), rng.integers(1, 3, count)
    rows["entry"] = np.round(rng.exponential(0.4, count) * rng.integers(0, 2, count), 1)
    rows["exit"] = rows["entry"] + np.ceil(rng.exponential(15 * np.exp(-0.3 * rows["x"]))) / 10
    rows["cause"] = rng.choice(3, count, p=[0.2, 0.45, 0.35])
    return rows, [0, *np.round(np.cumsum(rng.uniform(0.5, 1, 2)), 1), np.inf]


def model(seed, breaks, right="x + g", outcome="Surv(entry, exit, cause)"):
    baseline = ["separate", "proportional"][seed % 2]
    return jp.CompetingRisks(f"{outcome} ~ {right}", breaks=breaks, strata="s", baseline=baseline)


def assert_same(first, second):
    assert_allclose(first.summary().iloc[:, :2], second.summary().iloc[:, :2], rtol=1e-6, atol=1e-9)


def test_row_order(seed):
    rows, breaks = sample(seed)
    assert_same(*(model(seed, breaks).fit(r) for r in (rows, rows.sample(frac=1, random_state=1))))


def test_time_units_with_automatic_breaks(seed):
    rows, _ = sample(seed)
    days = rows.assign(entry=rows["entry"] * 365.25, exit=rows["exit"] * 365.25)
    first, second = (model(seed, 3).fit(r) for r in (rows, days))
    assert_allclose(effects(first), effects(second), rtol=1e-7)
    assert_allclose(first.baseline()["estimate"], second.baseline()["estimate"] * 365.25)


def test_splitting_spells(seed):
    rows, breaks = sample(seed)
    rows = rows[:125]
    middle = rows["entry"] + (rows["exit"] - rows["entry"]) * np.linspace(0.1, 0.9, len(rows))
    spells = pd.concat([rows.assign(exit=middle, cause=0), rows.assign(entry=middle)])
    whole, parts = (model(seed, breaks).fit(r) for r in (rows, spells))
    assert_same(whole, parts)
    assert whole.loglik == pytest.approx(parts.loglik)


def test_weights_are_repeated_rows(seed):
    rows, _ = sample(seed)
    rows = rows[:140]
    weighted = model(seed, 3).fit(rows, weights="w", robust=True)
    repeated = model(seed, 3).fit(rows.loc[rows.index.repeat(rows["w"])], robust=True)
    assert_same(weighted, repeated)
    assert weighted.bic == pytest.approx(repeated.bic)


def test_records_and_their_tabulation(seed):
    rows, breaks = sample(seed)
    table = jp.tabulate("Surv(entry, exit, cause) ~ g + s", rows, breaks=breaks)
    counts = "Counts(start, end, [events_1, events_2], exposure)"
    assert_same(model(seed, breaks, "g").fit(rows), model(seed, None, "g", counts).fit(table))
    assert table["exposure"].sum() == pytest.approx((rows["exit"] - rows["entry"]).sum())
    assert table["events_2"].sum() == (rows["cause"] == 2).sum()


def test_statsmodels_on_split_and_shifted_rows(seed):
    rows, _ = sample(seed)
    rows = rows.assign(cause=rows["cause"] * (rows["exit"] < 3), exit=rows["exit"].clip(upper=3))
    rows = rows[rows["entry"] < 3]
    shift = [0, 1, -0.55][seed % 3]
    fit = jp.PiecewiseExponential(
        "Surv(entry, exit, cause > 0) ~ x + g", breaks=[0, 1, 2, 3], shift={"g": {"b": shift}}
    ).fit(rows)
    times = [(rows[name] - shift * (rows["g"] == "b")).round(9) for name in ("entry", "exit")]
    long = split(rows, *times, rows["cause"] > 0, np.arange(-1, 5))
    long = long[long.groupby("k")["d"].transform("sum") > 0]
    x = pd.get_dummies(long["k"]).assign(x=long["x"], b=long["g"] == "b", c=long["g"] == "c")
    peer, found = poisson(long, x), fit.summary().dropna(subset="std_error")
    assert_allclose(found["estimate"], peer.params, atol=1e-8)
    assert_allclose(found["std_error"], peer.bse, rtol=1e-6)
