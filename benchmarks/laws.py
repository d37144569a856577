"""The 90 single-age Lithuanian fits, and 2,000 refits of the Q test, beside SciPy.

jaxph is timed from the data frame to the result. The peer is scipy.optimize.least_squares on a
NumPy version of the same problem, with the same coordinates, bounds, starts, resamples and
tolerances, all handed to it untimed. It computes no standard errors.
"""

import argparse
from collections.abc import Callable

import lithuania
import numpy as np
from harness import compare, in_new_process, timed
from laws_numpy import probabilities
from scipy.optimize import least_squares

import jaxph as jp
from jaxph._models.parametric import q_test
from jaxph._models.parametric.choices import label
from jaxph._models.parametric.estimation import search_laws
from jaxph._models.parametric.search.starts import FINE, ROUGH
from jaxph._models.parametric.stack import Stack
from jaxph._results.front import contents

N_REFITS = 2000


class Peer:
    """The law of one fit, in NumPy."""

    def __init__(self, fit: jp.Fit) -> None:
        fitted = contents(fit)
        self.stack = Stack(fitted.sample.batch, fitted.estimates.solved.coordinates.scaling)
        space = fitted.form.estimator.space(self.stack.gauges)
        self.positions = space.layout.positions(space.recipe)
        self.bounds = tuple(bound[0, self.positions] for bound in space.bounds)
        gauges = (space.gauges.anchors[0], space.gauges.heights[0, 1], self.stack.points[0].ages)
        self.law = probabilities(*map(label, space.recipe), *gauges)
        self.n_params = fit.n_params

    def residuals(self, mean: np.ndarray, weight: np.ndarray) -> Callable:
        precision = np.sqrt(weight)
        return lambda x: precision * (self.law(x) - mean)

    def q(self, cost: float, weight: np.ndarray) -> float:
        return 2 * cost / (np.count_nonzero(weight) - self.n_params)

    def search(self, starts: list[np.ndarray]) -> float:
        """The least Q: a rough descent from each start, then a fine one from the best."""
        mean, weight = self.stack.moments[0]
        residuals, ends = self.residuals(mean, weight), []
        for start in starts:
            try:
                ends.append(self._descend(residuals, start, ROUGH))
            except ValueError:  # The law overflows at this start.
                continue
        best = min(ends, key=lambda end: end.cost)
        return self.q(min(best.cost, self._descend(residuals, best.x, FINE).cost), weight)

    def refit(self, start: np.ndarray, mean: np.ndarray, weight: np.ndarray, method: str) -> float:
        residuals = self.residuals(mean, weight)
        if method == "trf":
            return self.q(self._descend(residuals, start, q_test.REFIT).cost, weight)
        end = least_squares(
            lambda x: residuals(np.clip(x, *self.bounds)),
            start,
            method="lm",
            ftol=q_test.REFIT.tolerance,
        )
        return self.q(end.cost, weight)

    def _descend(self, residuals: Callable, start: np.ndarray, effort):
        limits = {"ftol": effort.tolerance, "max_nfev": effort.max_steps}
        return least_squares(residuals, start, bounds=self.bounds, **limits)


@np.errstate(all="ignore")
def all_laws() -> None:
    data = lithuania.load("single")

    def run():
        options = {"infant": True, "by": "sex", **lithuania.BY_Q}
        laws = jp.compare_laws(lithuania.FORMULA, data, **options)
        return laws, laws.table

    jp.compare_laws  # noqa: B018 (imports are not timed)
    first, _ = timed(run)
    warm, (laws, table) = timed(run, repeats=3)
    problems, ours = [], []
    for sex, own in table.groupby("sex"):
        pairs = zip(own["family"], own["transform"], strict=True)
        fits = [laws.best(sex, family=family, transform=transform) for family, transform in pairs]
        peers = [Peer(fit) for fit in fits]
        searches = search_laws([contents(fit).form.estimator for fit in fits], peers[0].stack, FINE)
        for peer, found in zip(peers, searches, strict=True):
            positions = found.space.layout.positions(found.space.recipe)
            problems.append((peer, [start[0, positions] for start in found.starts]))
        ours += own["q"].tolist()
    seconds, theirs = timed(lambda: [peer.search(starts) for peer, starts in problems])
    ratio = np.array(ours) / theirs
    assert ratio.max() < 1.01 and abs(np.median(ratio) - 1) < 1e-6
    print(
        f"{sum(len(starts) for _, starts in problems):,} starts; jaxph's Q over SciPy's runs from "
        f"{ratio.min():.5f} to {ratio.max():.5f}"
    )
    compare("90 fits, first call", first, "SciPy", seconds)
    compare("90 fits, warm", warm, "SciPy", seconds)


@np.errstate(all="ignore")
def refits() -> None:
    men = lithuania.load("single").query("sex == 'male'")
    law = {"family": "hougaard", "transform": 3, "infant": True}
    fit = jp.Parametric(lithuania.FORMULA, **law, **lithuania.BY_Q).fit(men)
    first, _ = timed(lambda: fit.q_test(N_REFITS, seed=1, wild=False))
    warm, test = timed(lambda: fit.q_test(N_REFITS, seed=1, wild=False), repeats=5)

    null, peer = (
        q_test.null_of(contents(fit).form.estimator, contents(fit), refit=True)[0],
        Peer(fit),
    )
    blocks = [null.resamples(q_test.with_replacement, False, 1, block) for block in range(16)]
    means, weights = (np.concatenate(part)[:N_REFITS] for part in zip(*blocks, strict=True))
    start = contents(fit).estimates.solved.theta[0]
    for method in ("trf", "lm"):
        seconds, theirs = timed(
            lambda method=method: [
                peer.refit(start, *pair, method) for pair in zip(means, weights, strict=True)
            ]
        )
        ratio = test.replicates / theirs
        assert ratio.max() < 1.001 and abs(np.median(ratio) - 1) < 1e-6
        print(f"jaxph's Q over SciPy's runs from {ratio.min():.5f} to {ratio.max():.5f}")
        compare(f"{N_REFITS:,} refits, first call", first, f"SciPy {method}", seconds)
        compare(f"{N_REFITS:,} refits, warm", warm, f"SciPy {method}", seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["fits", "refits"])
    only = parser.parse_args().only
    lithuania.load("single")  # Ends the run if the data are absent.
    if only != "refits":
        in_new_process(all_laws)
    if only != "fits":
        in_new_process(refits)


if __name__ == "__main__":
    main()
