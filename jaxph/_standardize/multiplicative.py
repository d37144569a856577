"""Maximum likelihood for rate = theta[group] x U[stratum], from the two margins of events."""

from dataclasses import dataclass

import numpy as np

from jaxph._errors import ConvergenceError

_MOST_STEPS = 200
_LONGEST_STEP = 3.0
_SINGULAR = 1e-11  # For the information scaled by the events, whose eigenvalues lie in [0, 1].


@dataclass(frozen=True)
class Factors:
    """A maximum, on an arbitrary scale.

    To first order, log theta[g] = e[g] - shares[g] @ log U, where e[g] has variance
    1 / events[g] and is independent of log U. So no matrix of groups by groups is needed.
    """

    theta: np.ndarray
    baseline: np.ndarray
    events: np.ndarray  # By group.
    shares: np.ndarray  # Each group's fitted events by stratum, as fractions.
    covariance: np.ndarray  # Of log U; right for contrasts only.

    def log_errors(self, on_groups: np.ndarray, on_strata: np.ndarray) -> list[np.ndarray]:
        """Standard errors of log theta - c and log U + c, for c = on_groups e - on_strata log U."""
        common = np.sum(on_groups**2 / self.events)
        of_groups = common + (1 - 2 * on_groups) / self.events
        of_groups += self._variances(self.shares - on_strata)
        of_strata = common + self._variances(np.eye(len(on_strata)) - on_strata)
        return [np.sqrt(np.maximum(variance, 0.0)) for variance in (of_groups, of_strata)]

    def _variances(self, contrasts: np.ndarray) -> np.ndarray:
        return np.einsum("ks,ks->k", contrasts @ self.covariance, contrasts)


def fit_factors(exposure: np.ndarray, by_group: np.ndarray, by_stratum: np.ndarray) -> Factors:
    """Newton's method on log U, with theta profiled out. Both margins must be positive.

    Proportional fitting, the papers' method, reaches the same maximum, but it crawls when the
    groups have few ages in common.
    """
    baseline = by_stratum / exposure.sum(axis=0)
    root = np.sqrt(by_stratum)
    # The likelihood is flat in the scale of U. Curvature added along that line moves no contrast.
    along_scale = np.outer(root, root) / by_stratum.sum()
    for _ in range(_MOST_STEPS):
        expected = exposure @ baseline
        shares = exposure * baseline / expected[:, None]
        fitted = by_group @ shares
        information = np.diag(fitted) - shares.T @ (shares * by_group[:, None])
        values, vectors = np.linalg.eigh(information / np.outer(root, root) + along_scale)
        vectors /= root[:, None]
        covariance = vectors / np.maximum(values, _SINGULAR) @ vectors.T
        step = covariance @ (by_stratum - fitted)
        size = np.abs(step).max()
        if size < 1e-9:
            if values[0] < _SINGULAR:
                break
            return Factors(by_group / expected, baseline, by_group, shares, covariance)
        step *= min(1.0, _LONGEST_STEP / size)
        while np.abs(step).max() > 1e-4 and _gain(step, shares, by_group, by_stratum) < 0:
            step /= 2
        baseline = baseline * np.exp(step)
        if baseline.min() < 1e-100 * baseline.max():
            break
    raise ConvergenceError(
        "The effects of groups and strata cannot be told apart: some groups share no stratum "
        "with events with the others, or the totals cannot arise from these exposures. "
        "Merge strata, or leave those groups out."
    )


def _gain(
    step: np.ndarray, shares: np.ndarray, by_group: np.ndarray, by_stratum: np.ndarray
) -> float:
    return float(by_stratum @ step - by_group @ np.log1p(shares @ np.expm1(step)))
