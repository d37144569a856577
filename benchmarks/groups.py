"""One regression for each of many simulated groups shaped like road_deaths, with 7 terms.

jaxph is timed from the data frame to the table of estimates and standard errors. The peer is a
statsmodels loop over arrays that are made beforehand, untimed. For a quick run, `--peer-groups`
has it fit only the first groups, and scales its time to all of them.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from harness import compare, in_new_process, timed
from road_groups import FORMULA, TERMS, simulate

import jaxph as jp


def poisson(y, x, exposure):
    return sm.GLM(y, x, family=sm.families.Poisson(), exposure=exposure).fit()


def negative_binomial(y, x, exposure):
    return sm.NegativeBinomial(y, x, exposure=exposure).fit(disp=0)


ROUNDS = 5
CASES = {
    "poisson": (jp.Poisson, poisson, {}, 1e-5),
    "own_designs": (jp.Poisson, poisson, {"own_times": True}, 1e-5),
    "uneven": (jp.Poisson, poisson, {"uneven": True}, 1e-5),
    # statsmodels' default solver for this model, BFGS, stops sooner.
    "negative_binomial": (jp.NegativeBinomial, negative_binomial, {"alpha": 0.05}, 1e-2),
}


def ready_arrays(data: pd.DataFrame) -> list[tuple[np.ndarray, ...]]:
    columns = (data["deaths"], model_matrix(TERMS, data), data["person_years"])
    y, x, exposure = (np.asarray(column, dtype=float) for column in columns)
    return [(y[rows], x[rows], exposure[rows]) for rows in data.groupby("area").indices.values()]


def loop(peer, arrays) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        fits = (peer(*group) for group in arrays)
        return np.array([(fit.params, fit.bse) for fit in fits])


def loglik(params, y, x, exposure) -> float:
    """Less its constant. statsmodels' own is too high near alpha = 0, where its terms cancel."""
    mean = exposure * np.exp(x @ params[: x.shape[1]])
    alpha = params[x.shape[1] :].sum()
    if alpha == 0:
        return (y * np.log(mean) - mean).sum()
    rising = np.append(0, np.cumsum(np.log1p(alpha * np.arange(y.max()))))[y.astype(int)]
    return (rising + y * np.log(mean) - (y + 1 / alpha) * np.log1p(alpha * mean)).sum()


def run(case: str, groups: int, peer_groups: int) -> None:
    model_type, peer, options, tolerance = CASES[case]
    data, model = simulate(groups, **options), model_type(FORMULA, exposure="person_years")
    arrays = ready_arrays(data[data["area"] < peer_groups])
    first, _ = timed(lambda: model.fit_by(data, "area").summary())
    loop(peer, arrays[:3])
    # The two take turns, so that a change in the machine's load falls on both.
    ours, parts = [], []
    for part in np.array_split(np.arange(len(arrays)), min(ROUNDS, len(arrays))):
        ours.append(timed(lambda: model.fit_by(data, "area").summary(), repeats=2))
        parts.append(timed(partial(loop, peer, [arrays[i] for i in part])))
    warm, summary = np.mean([seconds for seconds, _ in ours]), ours[-1][1]
    theirs = sum(seconds for seconds, _ in parts) * groups / len(arrays)
    expected = np.concatenate([result for _, result in parts])

    found = summary[["estimate", "std_error"]].to_numpy().reshape(groups, -1, 2).mT
    assert np.isfinite(found[:, 0]).all()
    gaps = (np.abs(found[: len(arrays)] - expected) / expected[:, 1:]).max(axis=(1, 2))
    differ = np.flatnonzero(~(gaps < tolerance))
    if len(differ):
        for i in differ:
            lead = loglik(expected[i, 0], *arrays[i]) - loglik(found[i, 0], *arrays[i])
            assert not lead > 1e-6, f"statsmodels' log-likelihood is {lead} higher in group {i}."
        assert len(differ) < 2 + len(arrays) / 100, f"{len(differ)} groups differ."
        print(f"{case}: {len(differ)} of {len(arrays):,} groups differ; jaxph's fit is no worse.")
    label = f"{case}, {groups:,} groups, {len(data):,} rows"
    compare(f"{label}, warm", warm, "statsmodels", theirs)
    compare(f"{label}, first call", first, "statsmodels", theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--groups", type=int, default=10_000)
    parser.add_argument("--peer-groups", type=int, default=10_000)
    arguments = parser.parse_args()
    for case in arguments.cases:
        in_new_process(run, case, arguments.groups, arguments.peer_groups)


if __name__ == "__main__":
    main()
