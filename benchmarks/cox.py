"""Cox models beside the package survival and lifelines, and a term in time() beside glum."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import records
from harness import compare, in_new_process, peak_gigabytes, timed

import jaxph as jp

MODEL = f"Surv(time, cause) ~ {records.FORMULA}"


def simulate(count: int, in_days: bool) -> pd.DataFrame:
    frame = records.simulate(count)
    return frame.assign(time=np.ceil(frame["time"] * 365.25)) if in_days else frame


def with_jaxph(frame: pd.DataFrame) -> np.ndarray:
    model = jp.Cox(MODEL)
    fit = model.fit_by(frame, "group") if "group" in frame else model.fit(frame)
    return fit.summary()[["estimate", "std_error"]].to_numpy()


def with_survival(frame: pd.DataFrame) -> np.ndarray:
    """Its bare fit, without residuals."""
    from survival.regression import coxph_fit_raw

    x, time = np.ascontiguousarray(frame[records.COVARIATES]), frame["time"].to_numpy()
    event = frame["cause"].to_numpy(np.int32)
    groups = frame.groupby("group").indices.values() if "group" in frame else [slice(None)]
    fits = [coxph_fit_raw(time[i], event[i], x[i], resid=False) for i in groups]
    variances = np.array([fit.var for fit in fits]).diagonal(0, 1, 2)
    return np.column_stack([np.ravel([fit.coefficients for fit in fits]), variances.ravel() ** 0.5])


def with_lifelines(frame: pd.DataFrame) -> np.ndarray:
    from lifelines import CoxPHFitter

    fit = CoxPHFitter().fit(frame[[*records.COVARIATES, "time", "cause"]], "time", "cause")
    return np.column_stack([fit.params_, fit.standard_errors_])


def beside(label: str, frame: pd.DataFrame, ours: Callable, name: str, peer: Callable) -> None:
    jp.Cox, jp.PiecewiseExponential  # noqa: B018 (imports are not timed)
    first, _ = timed(partial(ours, frame))
    warm, found = timed(partial(ours, frame), 5)
    memory = peak_gigabytes()
    peer(frame[:2000])
    seconds, expected = timed(partial(peer, frame), 3 if name == "survival" else 1)
    gap = np.abs((found - expected) / expected[:, 1:]).max()
    assert gap < 0.05, f"{name} differs by {gap:.2g} standard errors"
    compare(f"{label}, warm", warm, name, seconds)
    compare(f"{label}, first call", first, name, seconds)
    print(f"  {memory:.2f} GB; largest difference {gap:.1e} standard errors")


def large(count: int, in_days: bool) -> None:
    label = f"{count:,} records, {'whole days' if in_days else 'no ties'}"
    beside(label, simulate(count, in_days), with_jaxph, "survival", with_survival)


def groups(count: int) -> None:
    frame = simulate(count, True).assign(group=np.arange(count) // 200)
    label = f"{count // 200:,} groups of 200"
    beside(label, frame, with_jaxph, "survival", with_survival)


def lifelines(count: int) -> None:
    frame, label = simulate(count // 10, True), f"{count // 10:,} records, whole days"
    beside(label, frame, with_jaxph, "lifelines", with_lifelines)


def piecewise_in_time(frame: pd.DataFrame) -> np.ndarray:
    fit = jp.PiecewiseExponential(f"{MODEL} + x0:time()", breaks=records.BREAKS).fit(frame)
    return fit.summary()[["estimate", "std_error"]].to_numpy()[-11:]


def in_time(count: int) -> None:
    def with_glum(frame: pd.DataFrame) -> np.ndarray:
        return records.with_glum(frame, in_time=True).T

    frame, label = records.simulate(count), "Piecewise with x0:time()"
    beside(label, frame, piecewise_in_time, "glum", with_glum)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    parts = {"days": partial(large, in_days=True), "untied": partial(large, in_days=False)}
    parts |= {part.__name__: partial(part) for part in (groups, in_time, lifelines)}
    parser.add_argument("--only", choices=list(parts), nargs="+", default=list(parts))
    asked = parser.parse_args()
    for name in asked.only:
        in_new_process(parts[name], asked.records)


if __name__ == "__main__":
    main()
