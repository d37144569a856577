"""The law of a group's frailty, given its events and its cumulative hazard."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxph._models.frailty.groups import Groups
from jaxph._models.frailty.mixing import Mixing
from jaxph._solvers.settings import own_settings
from jaxph.likelihoods.frailty import log_partitions, lognormal_nodes

# Quantiles need closer nodes than integrals do.
_POINTS, _FINER = 128, 16
_NUMBERS_AT_ONCE = 2**21
# Abate and Whitt's inversion: the log of its accuracy, its plain terms, and those averaged.
_DAMPING, _PLAIN, _AVERAGED = 18.4, 50, 12


class Posterior(NamedTuple):
    """One fit's groups. `squares` are the parameters of `mixing`."""

    mixing: Mixing
    squares: np.ndarray
    groups: Groups
    hazard: np.ndarray

    def means(self) -> np.ndarray:
        """Each group's mean frailty, which includes that of any outer group."""
        with own_settings():
            found = _means(self.mixing, np.sqrt(self.squares), self.groups, self.hazard)
        return np.asarray(found)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Those of the same, at `shares` (group, any)."""
        from scipy.special import gammaincinv

        events, hazard = np.asarray(self.groups.events), self.hazard
        variance, index = self.mixing.variance_and_index(self.squares)
        if variance == 0:
            return np.ones(shares.shape)
        if self.mixing.nested:
            return self._of_both_levels(shares)
        if self.mixing.family == "lognormal":
            return _lognormal_quantiles(events, hazard, variance, shares)
        if index > 0:
            return _hougaard_quantiles(np.round(events), hazard, variance, index, shares)
        return gammaincinv(1 / variance + events[:, None], shares) / (
            1 / variance + hazard[:, None]
        )

    def outer(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of the outer groups' own frailties, and their quantiles at `shares`."""
        effects, logs = self._outer_effects()
        return (np.exp(logs + effects)).sum(axis=0), np.exp(_on_nodes(effects, logs, shares))

    def _outer_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The log frailties (node, outer group), and the logs of their chances."""
        from scipy.special import log_softmax

        roots = np.sqrt(self.squares)
        with own_settings():
            nodes, logs = map(np.asarray, _outer_nodes(roots, self.groups, self.hazard))
        return roots[0] * nodes, log_softmax(logs, axis=0)

    def _of_both_levels(self, shares: np.ndarray) -> np.ndarray:
        """The sum of the two log frailties has a density that is a mixture over the outer nodes."""
        from scipy.special import logsumexp

        events, variance = np.asarray(self.groups.events), self.squares[1]
        effects, logs = (values[:, self.groups.outer] for values in self._outer_effects())
        if variance == 0:
            return np.exp(_on_nodes(effects, logs, shares))
        ends, logs = [], logs - events * effects
        for node, effect in enumerate(effects):
            own, parts = _inner_effects(events, self.hazard * np.exp(effect), variance)
            logs[node] -= logsumexp(parts, axis=0)
            ends.append(effect + own[[0, -1]])
        totals = np.linspace(ends[0][0], ends[-1][1], _POINTS)
        # A narrower spread would show the gaps between the nodes.
        spread = np.maximum(variance, (0.8 * (effects[1] - effects[0])) ** 2)
        priors = [
            logsumexp(logs - (total - effects) ** 2 / (2 * spread), axis=0) for total in totals
        ]
        logs = np.array(priors) + events * totals - self.hazard * np.exp(totals)
        return np.exp(_on_nodes(totals, logs, shares))


@partial(jax.jit, static_argnums=0)
def _means(mixing: Mixing, roots: Array, groups: Groups, hazard: Array) -> Array:
    return -mixing.expansion(roots, groups, hazard).slopes[0]


_outer_nodes = jax.jit(Mixing("lognormal", True, _POINTS).outer_nodes)
_nodes = jax.jit(partial(lognormal_nodes, points=_POINTS))
_partitions = jax.jit(log_partitions, static_argnums=2)


def _inner_effects(events: np.ndarray, hazard: np.ndarray, variance: float) -> tuple[Any, Any]:
    with own_settings():
        nodes, logs = map(np.asarray, _nodes(events, hazard, np.sqrt(variance)))
    return np.sqrt(variance) * nodes, logs


def _lognormal_quantiles(
    events: np.ndarray, hazard: np.ndarray, variance: float, shares: np.ndarray
) -> np.ndarray:
    return np.exp(_on_nodes(*_inner_effects(events, hazard, variance), shares))


@cache
def _integrals() -> np.ndarray:
    """From the chances of even nodes to the distribution function on a finer grid, by sincs."""
    from scipy.special import sici

    gaps = np.arange((_POINTS - 1) * _FINER + 1) / _FINER - np.arange(_POINTS)[:, None]
    return 0.5 + sici(np.pi * gaps)[0] / np.pi


def _on_nodes(nodes: np.ndarray, logs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Quantiles (group, any) of smooth densities whose `logs` are given at even `nodes`."""
    from scipy.special import softmax

    chances, places = softmax(logs, axis=0).T, np.empty(shares.shape)
    step = _NUMBERS_AT_ONCE // (_POINTS * _FINER)
    for first in range(0, len(shares), step):
        own = slice(first, first + step)
        below = chances[own] @ _integrals()
        after = np.maximum((below[:, None] >= shares[own, :, None]).argmax(axis=2), 1)
        low, high = (np.take_along_axis(below, at, axis=1) for at in (after - 1, after))
        places[own] = after - np.clip((high - shares[own]) / np.maximum(high - low, 1e-300), 0, 1)
    return nodes[0, :, None] + places / _FINER * (nodes[1] - nodes[0])[:, None]


def _hougaard_quantiles(
    events: np.ndarray, hazard: np.ndarray, variance: float, index: float, shares: np.ndarray
) -> np.ndarray:
    """The frailty is a tilted one of its own law, plus a gamma whose shape is one of a few."""
    from scipy.special import softmax

    rate, found = variance / (1 - index), np.empty(shares.shape)
    with own_settings():
        table, place = map(np.asarray, _partitions(np.array(index), events, int(events.max())))
    for count in np.unique(events):
        members, parts = np.flatnonzero(events == count), np.arange(int(count) + 1)
        growth = 1 + rate * hazard[members]
        logs = table[place[members[0]], parts] + parts * np.log(growth**index / rate)[:, None]
        chances = softmax(logs, axis=1)
        used = chances.max(axis=0) > 1e-16
        step = max(_NUMBERS_AT_ONCE // ((_PLAIN + _AVERAGED) * int(used.sum())), 1)
        for first, column in np.ndindex(-(-len(members) // step), shares.shape[1]):
            own = slice(first * step, (first + 1) * step)
            size, shapes = growth[own] ** index / rate, count - parts[used] * index
            law = _Tempered(index, size, shapes, chances[own][:, used])
            scaled = law.quantiles(shares[members[own], column])
            found[members[own], column] = scaled * rate / growth[own]
    return found


class _Tempered(NamedTuple):
    """Laws with the transform exp(-size ((1 + s)^theta - 1) / theta) E[(1 + s)^-shape]."""

    theta: float
    size: np.ndarray  # (law,)
    shapes: np.ndarray  # (part,)
    chances: np.ndarray  # (law, part)

    @np.errstate(all="ignore")
    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """By Newton's method within a bracket, from those of a gamma with the same moments."""
        from scipy.special import gammaincinv

        shape = self.chances @ self.shapes
        spread = (self.chances * (self.shapes - shape[:, None]) ** 2).sum(axis=1)
        mean, variance = self.size + shape, self.size * (1 - self.theta) + shape + spread
        # Nothing lies below this. Without it a narrow law would need very many terms.
        floor = np.maximum(mean - 10 * np.sqrt(variance), 0.0)
        low = np.full(len(mean), -100.0)
        high = np.log(mean - floor + np.sqrt(variance / (1 - shares)))
        rough = gammaincinv(mean**2 / variance, shares) * variance / mean - floor
        at = np.clip(np.log(np.maximum(rough, 1e-40)), low, high)
        for _ in range(60):
            below, slope = self._distribution(np.exp(at), floor)
            if (done := np.abs(below - shares) < 1e-7).all():
                break
            low, high = np.where(below < shares, at, low), np.where(below < shares, high, at)
            moved = at - (below - shares) / slope
            moved = np.where((moved > low) & (moved < high), moved, (low + high) / 2)
            at = np.where(done, at, moved)
        return floor + np.exp(at)

    def _distribution(self, excess: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of less than `floor` + `excess`, and its slope by the log of the excess."""
        from scipy import special

        terms = np.arange(_PLAIN + _AVERAGED + 1)
        weights = special.bdtrc(np.maximum(terms - _PLAIN - 1, -1), _AVERAGED, 0.5) * (-1) ** terms
        weights *= np.exp(_DAMPING / 2) * np.where(terms == 0, 0.5, 1.0)
        points = _DAMPING / 2 + 1j * np.pi * terms
        s = points / excess[:, None]
        logs = special.log1p(s)
        own = (
            s * floor[:, None] - self.size[:, None] * special.expm1(self.theta * logs) / self.theta
        )
        each = np.exp(own[..., None] - logs[..., None] * self.shapes)
        transform = (each * self.chances[:, None]).sum(axis=2)
        return (transform / points).real @ weights, transform.real @ weights
