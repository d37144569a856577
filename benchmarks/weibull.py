"""Weibull regression on simulated records with 10 covariates: one large fit, and many groups.

Both sides are timed from the data frame to estimates and standard errors. The peer is the Rust
package `survival`, through `survreg_fit_raw`, its barest entry that gives a covariance.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from harness import compare, in_new_process, timed
from records import COVARIATES, FORMULA, simulate
from survival.regression import SurvregData, SurvregDistribution, survreg_fit_raw

import jaxph as jp

MODEL = jp.Parametric(f"Surv(time, cause) ~ {FORMULA}")
ROUNDS = 3


def with_jaxph(frame: pd.DataFrame) -> pd.DataFrame:
    return (MODEL.fit_by(frame, "group") if "group" in frame else MODEL.fit(frame)).summary()


def with_survival(frame: pd.DataFrame) -> list[tuple[list, list]]:
    """Each group's coefficients of log time and its log scale, with their covariance."""
    x = np.ones((len(frame), 1 + len(COVARIATES)))
    x[:, 1:] = frame[COVARIATES]
    log_time, event = np.log(frame["time"].to_numpy()), frame["cause"].to_numpy(np.int32)
    groups = frame.groupby("group").indices.values() if "group" in frame else [slice(None)]
    extreme = SurvregDistribution("extreme")
    fits = (survreg_fit_raw(SurvregData(log_time[i], event[i], x[i]), extreme) for i in groups)
    return [(fit.coefficients, fit.var) for fit in fits]


def as_hazards(coefficients: list, covariance: list) -> np.ndarray:
    """The peer's fit as jaxph's terms (term, estimate and error), by the delta method."""
    beta = np.exp(-coefficients[-1])
    terms = beta * np.append(np.negative(coefficients[:-1]), 1.0)
    slopes = -beta * np.eye(len(terms))
    slopes[:, -1] = -terms
    errors = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    return np.column_stack([terms, errors])[[0, -1, *range(1, len(terms) - 1)]]


def run(count: int, group_size: int | None) -> None:
    frame, label = simulate(count), f"Weibull, {count:,} records"
    if group_size:
        frame["group"] = np.arange(count) // group_size
        label += f" in groups of {group_size}"
    first, _ = timed(partial(with_jaxph, frame))
    with_survival(frame[:1000])
    ours, theirs = [], []
    # The two take turns, so that a change in the machine's load falls on both.
    for _ in range(ROUNDS):
        seconds, summary = timed(partial(with_jaxph, frame), repeats=3)
        ours.append(seconds)
        seconds, fits = timed(partial(with_survival, frame))
        theirs.append(seconds)

    expected = np.concatenate([as_hazards(*fit) for fit in fits])
    gaps = np.abs(summary[["estimate", "std_error"]].to_numpy() - expected) / expected[:, 1:]
    assert gaps.max() < 1e-3, f"The fits differ by {gaps.max():.2g} standard errors."
    compare(f"{label}, warm", np.median(ours), "survival", np.median(theirs))
    compare(f"{label}, first call", first, "survival", np.median(theirs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--groups", type=int, default=5_000)
    arguments = parser.parse_args()
    in_new_process(run, arguments.records, None)
    in_new_process(run, 200 * arguments.groups, 200)


if __name__ == "__main__":
    main()
