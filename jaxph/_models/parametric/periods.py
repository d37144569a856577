"""Probabilities of death by age group and period: the data of the Q statistic."""

from typing import NamedTuple

import numpy as np

from jaxph._models.parametric.search.points import Points

FEWEST_PERIODS = 4


class Periods(NamedTuple):
    """The observed probability (period, point), and how often it counts: 0 where there is none."""

    probability: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(
        cls,
        points: Points,
        period: np.ndarray,
        events: np.ndarray,
        size: np.ndarray,
        draws: np.ndarray,
        *,
        from_rates: bool,
    ) -> "Periods":
        """Pool the rows of each age group and period. Their `draws` sum to 1, unless resampled."""
        _, period = np.unique(period, return_inverse=True)
        shape = (period.max() + 1, len(points.ages))
        cell = period * shape[1] + points.of_end
        events, size, draws = (
            np.bincount(cell, amount, shape[0] * shape[1]).reshape(shape)
            for amount in (events, size, draws)
        )
        ratio = events / np.where(size > 0, size, 1.0)
        return cls(-np.expm1(-ratio) if from_rates else ratio, np.round(draws, 9))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean over periods, and its weight in Q. Leading axes are kept.

        The weight is Y / s2 times (Y - 3) / (Y - 1), so that Q is the weighted sum of squares over
        N - n. It is 0 for a group that does not vary or has too few periods.
        """
        total = self.draws.sum(axis=-2)
        mean = np.einsum("...ij,...ij->...j", self.probability, self.draws) / np.maximum(total, 1)
        spread = self.probability - mean[..., None, :]
        squares = np.einsum("...ij,...ij,...ij->...j", spread, spread, self.draws)
        # Equal values leave rounding error, not zero.
        usable = (total >= FEWEST_PERIODS) & (squares > (1e-13 * mean) ** 2)
        return mean, np.where(usable, total * (total - 3) / np.where(usable, squares, 1.0), 0.0)
