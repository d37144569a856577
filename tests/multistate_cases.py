"""Simulated spells with recovery, and what SciPy and statsmodels make of them."""

import json
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm
from support import REFERENCE

import jaxph as jp

FROM_R = json.loads((REFERENCE / "hazards_from_r.json").read_text())
BREAKS = [0, 2, 5, np.inf]
FORMULA = "Surv(entry, exit, to) ~ x + sex"
STATES = ["ill", "well", "dead"]
TRANSITIONS = [("ill", "well"), ("ill", "dead"), ("well", "ill"), ("well", "dead")]
NEW = {"x": [0.5], "sex": ["m"]}


def model(formula=FORMULA, **options):
    return jp.MultiState(formula, **{"state": "state", "breaks": BREAKS, **options})


@cache
def _recovery():
    rng, spells = np.random.default_rng(0), []
    for person in range(400):
        x, sex = rng.normal(), rng.choice(["f", "m"])
        time, limit, state = rng.choice([0, 0, 0, 1.5]), rng.uniform(3, 10), "well"
        while state in ("well", "ill"):
            rates = {"ill": 0.25 * np.exp(0.4 * x), "dead": 0.05 * (1 + (sex == "m"))}
            rates = rates if state == "well" else {"well": 0.4, "dead": 0.2 * np.exp(0.3 * x)}
            waits = {to: rng.exponential(1 / rate) for to, rate in rates.items()}
            to = min(waits, key=waits.get)
            end, to = (limit, "censored") if time + waits[to] > limit else (time + waits[to], to)
            spells.append((person, x, sex, time, end, state, to))
            time, state = end, to
    return pd.DataFrame(spells, columns=["id", "x", "sex", "entry", "exit", "state", "to"])


def recovery():
    """400 persons who fall ill, recover and die. A quarter enter late."""
    return _recovery().copy()


def stacked(spells):
    """A row for each spell, interval and transition at risk, as a Poisson model needs."""
    parts = []
    for step, (start, end) in enumerate(pairwise(BREAKS)):
        years = spells["exit"].clip(start, end) - spells["entry"].clip(start, end)
        for origin, to in TRANSITIONS:
            moved = (spells["to"] == to) & (spells["exit"] <= end)
            rows = spells.assign(step=step, move=f"{origin}>{to}", years=years, moved=moved * 1)
            parts.append(rows[(years > 0) & (spells["state"] == origin)])
    return pd.concat(parts, ignore_index=True)


def generators(params, x=0.5, male=1):
    """The matrix Q of each interval, from the terms of a fit with separate baselines."""
    found = np.zeros((len(BREAKS) - 1, 3, 3))
    for origin, to in TRANSITIONS:
        own = params.filter(like=f"{origin}>{to}:").to_numpy()
        found[:, STATES.index(origin), STATES.index(to)] = np.exp(own[:3] + own[3:] @ [x, male])
    return found - np.eye(3) * found.sum(axis=2, keepdims=True)


def by_expm(matrices, state, start, end, breaks=BREAKS):
    """The occupancy and the time in each state."""
    size, total = matrices.shape[1], np.eye(2 * matrices.shape[1])
    for q, time in zip(matrices, np.diff(np.clip(breaks, start, end)), strict=True):
        total = total @ expm(np.block([[q, np.eye(size)], [np.zeros((size, 2 * size))]]) * time)
    return total[state].reshape(2, size)
