"""How often 95% intervals of the piecewise models cover the truth, in simulated data.

Usage: python benchmarks/coverage_piecewise.py [models] [shifts] [smooth]

The data are drawn here, not by `Fit.simulate`, so that the check is independent.
"""

import sys
from collections import defaultdict

import numpy as np
import pandas as pd

import jaxph as jp

SETS, SHIFT_SETS = 1000, 200
SHIFT, EFFECT = 1.4, np.log(0.8)
# A humped hazard for each year from age 13, which group b reaches 1.4 years later.
AGES = np.arange(13.0, 31)
CUMULATIVE = np.append(0, np.cumsum(0.02 + 0.3 * np.exp(-((AGES[:-1] - 22) ** 2) / 8)))


def report(label: str, intervals: pd.DataFrame, truth: float) -> None:
    covered = (intervals["lower"] <= truth) & (truth <= intervals["upper"])
    mean = intervals["estimate"].mean()
    print(f"{label}: {covered.mean():.1%} of {len(covered):,}; mean {mean:.3f}, truth {truth:.3f}")


def models(rng: np.random.Generator) -> None:
    """300 records a set. The hazards are 0.2 then 0.4, times exp(0.5 x), and a rival 0.1."""
    size = 300 * SETS
    x, draw = rng.normal(size=size), rng.exponential(size=size)
    scaled = draw / np.exp(0.5 * x)
    first = np.where(scaled < 0.2, scaled / 0.2, 1 + (scaled - 0.2) / 0.4)
    times = np.stack([rng.uniform(0, 6, size), first, rng.exponential(10, size)])
    rows = pd.DataFrame(
        {"set": np.arange(size) // 300, "x": x, "t": times.min(0), "c": times.argmin(0)}
    )
    new, breaks = {"x": [0.0]}, [0, 1, 6]

    fits = jp.PiecewiseExponential("Surv(t, c == 1) ~ x", breaks=breaks).fit_by(rows, "set")
    report("Piecewise, log hazard ratio", fits.summary().query("term == 'x'"), 0.5)
    report(
        "Piecewise, survival",
        pd.concat(f.predict(new, times=2) for f in fits.values()),
        np.exp(-0.6),
    )
    report(
        "Piecewise, median",
        pd.concat(f.quantile(new) for f in fits.values()),
        1 + (np.log(2) - 0.2) / 0.4,
    )

    fits = jp.CompetingRisks("Surv(t, c) ~ x", breaks=breaks).fit_by(rows, "set")
    report("Competing risks, log hazard ratio", fits.summary().query("term == '2:x'"), 0)
    incidence = (1 - np.exp(-0.3)) / 3 + np.exp(-0.3) * (1 - np.exp(-0.5)) / 5
    curves = pd.concat(fit.predict(new, "incidence", times=2) for fit in fits.values())
    report("Competing risks, crude incidence", curves.query("cause == 2"), incidence)


def shifted_table(rng: np.random.Generator) -> jp.Fit:
    """1,000 person-years in each group at each age from 15 to 29."""
    age, later = np.tile(np.arange(15, 30), 2), np.repeat([0, 1], 15)
    start = age - SHIFT * later
    rate = np.interp(start + 1, AGES, CUMULATIVE) - np.interp(start, AGES, CUMULATIVE)
    rows = {"age": age, "b": later, "d": rng.poisson(1000 * rate * np.exp(EFFECT * later))}
    formula = "Counts(age, age + 1, d, 1000) ~ b"
    return jp.PiecewiseExponential(formula, shift=jp.Shift("b", step=None)).fit(rows)


def shifted_records(rng: np.random.Generator) -> jp.Fit:
    """1,000 people in each group, followed from 15 to 30."""
    later = np.repeat([0, 1], 1000)
    target = np.interp(15 - SHIFT * later, AGES, CUMULATIVE)
    target += rng.exponential(size=2000) / np.exp(EFFECT * later)
    age = np.interp(target, CUMULATIVE, AGES) + SHIFT * later
    rows = {"age": np.minimum(age, 30), "b": later, "d": age < 30}
    options = {"breaks": range(15, 31), "shift": jp.Shift("b", step=None)}
    return jp.PiecewiseExponential("Surv(15, age, d) ~ b", **options).fit(rows)


def smooth(rng: np.random.Generator) -> None:
    """1,500 people in each group, followed from 15 to 30, with a log-logistic age at the event."""
    formula, table = "Surv(15, age, d) ~ b", "Counts(start, end, events, exposure) ~ b"
    later, years, found = np.repeat([0, 1], 1500), range(15, 31), defaultdict(list)

    def draw(shift: float) -> dict[str, np.ndarray]:
        age = 15 + 6 * np.exp(rng.logistic(size=3000) / 4) + shift * later
        return {"age": np.minimum(age, 30), "b": later, "d": age < 30}

    for _ in range(SHIFT_SETS):
        whole, rows, free = draw(1), draw(SHIFT), jp.Shift("b", step=None)
        fits = {
            ("records, whole steps", 1): (
                jp.PiecewiseExponential(formula, shift=jp.Shift("b")),
                whole,
            ),
            ("records, fractional", SHIFT): (
                jp.PiecewiseExponential(formula, breaks=years, shift=free),
                rows,
            ),
            ("their table, fractional", SHIFT): (
                jp.PiecewiseExponential(table, shift=free),
                jp.tabulate(formula, rows, breaks=years),
            ),
        }
        for key, (model, data) in fits.items():
            found[key].append(model.fit(data).shifts)
    for (label, truth), intervals in found.items():
        report(f"Shift of a smooth hazard, {label}", pd.concat(intervals), truth)


def shifts(rng: np.random.Generator) -> None:
    for label, draw in (("tables", shifted_table), ("records", shifted_records)):
        fits = [draw(rng) for _ in range(SHIFT_SETS)]
        report(f"Shift, {label}", pd.concat(fit.shifts for fit in fits), SHIFT)
        effects = pd.concat(fit.summary().loc[["b"]] for fit in fits)
        report(f"Log hazard ratio given the shift, {label}", effects, EFFECT)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["models", "shifts", "smooth"]:
        {"models": models, "shifts": shifts, "smooth": smooth}[part](np.random.default_rng(1))
