"""Frailties drawn afresh, and a host's random numbers under them."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from jaxph._inference.variates import Variates
from jaxph._models.frailty.mixing import Mixing
from jaxph._models.frailty.posterior import Posterior


def drawn_frailties(law: Posterior, random: Generator) -> np.ndarray:
    """One for each group of a `law` without events. Its hazards are those that were outlived."""
    count, n_outer = len(law.hazard), len(law.groups.outer_copies)
    if law.mixing.family == "lognormal" and not law.hazard.any():
        outer = random.normal(size=n_outer)[law.groups.outer] * law.mixing.nested
        roots = np.sqrt(law.squares)
        return np.exp(roots[0] * outer + roots[-1] * random.normal(size=count))
    outer = np.ones(count)
    if law.mixing.nested:
        outer = law.outer(random.uniform(size=(n_outer, 1)))[1][law.groups.outer, 0]
        law = Posterior(Mixing("lognormal"), law.squares[1:], law.groups, law.hazard * outer)
    return outer * law.quantiles(random.uniform(size=(count, 1)))[:, 0]


class FrailVariates(Variates):
    """A batch in which each replicate's hazards are multiplied by frailties of its own."""

    def __init__(self, random: Variates, by_row: Callable[[Generator], np.ndarray]) -> None:
        super().__init__(random.exponential((2,)).view(np.uint64).tolist())
        self._frailties = list(map(by_row, self._generators))

    def exponential(self, shape: tuple[int, ...]) -> np.ndarray:
        """The cumulative hazards at which events (cause, row) come, or censoring (row,)."""
        drawn = super().exponential(shape)
        if len(shape) == 1:
            return drawn
        return drawn / np.maximum(self._frailties, 1e-200)[:, None]

    def counts(self, mean: np.ndarray, alpha: float = 0.0) -> np.ndarray:
        return np.array([rng.poisson(mean * z) for rng, z in self._replicates()], dtype=float)

    def multinomial(self, trials: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """A life table's chance is x / (1 + x / 2), where x is the hazard times the width."""
        drawn = [
            rng.binomial(
                trials.astype(int), np.minimum(z * chances / (1 + (z - 1) * chances / 2), 1)
            )
            for rng, z in self._replicates()
        ]
        return np.array(drawn, dtype=float)

    def _replicates(self) -> Iterator[tuple[Generator, np.ndarray]]:
        return zip(self._generators, self._frailties, strict=True)
