"""One regression for each of many simulated groups shaped like road_deaths, with 7 terms.

jaxph is timed from the data frame to the table of estimates and standard errors. The peer is a
statsmodels loop over arrays that are made beforehand, untimed. It fits the first `--peer-groups`
groups, and its time is scaled to all of them: a loop's time is proportional to its length.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from harness import compare, timed
from road_groups import FORMULA, TERMS, simulate

import jaxph as jp


def poisson(y, x, exposure):
    return sm.GLM(y, x, family=sm.families.Poisson(), exposure=exposure).fit()


def negative_binomial(y, x, exposure):
    return sm.NegativeBinomial(y, x, exposure=exposure).fit(disp=0, method="newton")


CASES = {
    "poisson": (jp.Poisson, poisson, {}, 1e-5),
    "own_designs": (jp.Poisson, poisson, {"own_times": True}, 1e-5),
    "uneven": (jp.Poisson, poisson, {"uneven": True}, 1e-5),
    "negative_binomial": (jp.NegativeBinomial, negative_binomial, {"alpha": 0.05}, 1e-5),
}


def ready_arrays(data: pd.DataFrame) -> list[tuple[np.ndarray, ...]]:
    columns = (data["deaths"], model_matrix(TERMS, data), data["person_years"])
    y, x, exposure = (np.asarray(column, dtype=float) for column in columns)
    return [(y[rows], x[rows], exposure[rows]) for rows in data.groupby("area").indices.values()]


def loop(peer, arrays) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        fits = (peer(*group) for group in arrays)
        return np.array([(fit.params, fit.bse) for fit in fits])


def run(case: str, groups: int, peer_groups: int) -> None:
    model_type, peer, options, tolerance = CASES[case]
    data, model = simulate(groups, **options), model_type(FORMULA, exposure="person_years")
    arrays = ready_arrays(data[data["area"] < peer_groups])
    first, _ = timed(lambda: model.fit_by(data, "area").summary())
    warm, summary = timed(lambda: model.fit_by(data, "area").summary(), repeats=5)
    loop(peer, arrays[:3])
    theirs, expected = timed(lambda: loop(peer, arrays))
    theirs *= groups / len(arrays)

    found = summary[["estimate", "std_error"]].to_numpy().reshape(groups, -1, 2).mT
    assert np.isfinite(found[:, 0]).all()
    gaps = np.abs(found[: len(arrays)] - expected) / expected[:, 1:]
    assert gaps.max() < tolerance, f"The results differ by {gaps.max():.2g} standard errors."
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
        run(case, arguments.groups, arguments.peer_groups)


if __name__ == "__main__":
    main()
