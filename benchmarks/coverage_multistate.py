"""How often 95% intervals of a multistate model cover the truth, in simulated data.

The histories are drawn here and the truth comes from SciPy, so that the check is independent.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from coverage_piecewise import report
from scipy.linalg import expm

import jaxph as jp

STATES, PERSONS, EFFECT = np.array(["ill", "well", "dead", "censored"]), 300, 0.5
# The hazards (interval, from, to) before and after time 2. x multiplies that of falling ill.
RATES = np.array([[[0, 0.4, 0.2], [0.2, 0, 0.05]], [[0, 0.3, 0.3], [0.3, 0, 0.1]]])


def simulate(n_sets: int) -> pd.DataFrame:
    """Persons who set out well, and are censored between times 2 and 10."""
    rng, who, parts = np.random.default_rng(1), np.arange(n_sets * PERSONS), []
    x, limit = rng.normal(size=len(who)), rng.uniform(2, 10, len(who))
    entry, state = np.zeros(len(who)), np.ones(len(who), dtype=int)
    while len(who):
        early, late = RATES[:, state] * np.exp(EFFECT * x[who, None] * [1, 0, 0])
        total, left = rng.exponential(size=early.shape), np.maximum(2 - entry, 0)[:, None]
        with np.errstate(divide="ignore"):
            waits = np.where(
                total < early * left, total / early, left + (total - early * left) / late
            )
        exits = np.column_stack([entry[:, None] + waits, limit[who]])
        exit, to = exits.min(axis=1), exits.argmin(axis=1)
        spells = {"entry": entry, "exit": exit, "state": STATES[state], "to": STATES[to]}
        parts.append(pd.DataFrame({"set": who // PERSONS, "x": x[who], **spells}))
        who, entry, state = who[to < 2], exit[to < 2], to[to < 2]
    return pd.concat(parts, ignore_index=True)


def truth(x: float) -> tuple[np.ndarray, np.ndarray]:
    """For the well at time 0: the occupancy at time 4, and the expectancy ill and well."""
    q = np.pad(RATES * np.exp(EFFECT * x * np.array([1, 0, 0])), ((0, 0), (0, 1), (0, 0)))
    early, late = q - np.eye(3) * q.sum(axis=2, keepdims=True)
    alive = expm(2 * early[:2, :2])
    spent = (alive - np.eye(2)) @ np.linalg.inv(early[:2, :2]) - alive @ np.linalg.inv(late[:2, :2])
    return (expm(2 * early) @ expm(2 * late))[1], spent[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    spells, new = simulate(parser.parse_args().sets), {"x": [0.0], "state": "well"}
    model = jp.MultiState("Surv(entry, exit, to) ~ x", state="state", breaks=[0, 2, np.inf])
    fits = model.fit_by(spells, "set")
    report("Log hazard ratio", fits.summary().query("term == 'well>ill:x'"), EFFECT)
    asked = {"occupancy": 4, "time_in_state": np.inf}
    for (kind, time), values in zip(asked.items(), truth(0.0), strict=True):
        found = pd.concat(fit.predict(new, kind, times=time) for fit in fits.values())
        for state, value in zip(STATES, values, strict=False):
            report(f"{kind} at {time}, {state}", found[found["state"] == state], value)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    means = np.average([truth(x)[0] for x in nodes], axis=0, weights=weights)
    with warnings.catch_warnings(action="ignore", category=jp.DataWarning):
        found = jp.empirical("Surv(entry, exit, to) ~ set", spells, state="state", times=4)
    for state, value in zip(STATES, means, strict=False):
        report(f"Aalen-Johansen at 4, {state}", found[found["state"] == state], value)


if __name__ == "__main__":
    main()
