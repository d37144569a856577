"""A million simulated spells with four transitions, beside a glum fit for each transition."""

import argparse

import numpy as np
import pandas as pd
from harness import compare, timed
from records import BREAKS, COVARIATES, FORMULA

import jaxph as jp

STATES = ["ill", "well", "dead", "censored"]
# In the order of the fit's terms.
RATES = {("ill", "well"): 0.2, ("ill", "dead"): 0.15, ("well", "ill"): 0.1, ("well", "dead"): 0.03}


def simulate(count: int) -> pd.DataFrame:
    """Persons who set out well, with Weibull hazards and 10 covariates, censored by time 10."""
    rng, parts = np.random.default_rng(0), []
    x = rng.normal(size=(count * 3 // 4, len(COVARIATES)))
    limit, who = np.minimum(rng.exponential(15, len(x)), 10.0), np.arange(len(x))
    entry, state = np.zeros(len(x)), np.full(len(x), STATES.index("well"))
    while len(who):
        exit, to = limit[who], np.full(len(who), STATES.index("censored"))
        for i, ((origin, end), rate) in enumerate(RATES.items()):
            risk = rate * np.exp(x[who] @ np.roll(np.linspace(-0.3, 0.3, 10), 3 * i))
            time = (entry**1.2 + rng.exponential(size=len(who)) / risk) ** (1 / 1.2)
            first = (state == STATES.index(origin)) & (time < exit)
            exit, to = np.where(first, time, exit), np.where(first, STATES.index(end), to)
        spells = {"person": who, "entry": entry, "exit": exit, "state": state, "to": to}
        parts.append(pd.DataFrame(spells))
        who, entry, state = who[to < 2], exit[to < 2], to[to < 2]
    frame = pd.concat(parts).sort_values("person", kind="stable", ignore_index=True)[:count]
    labels = {name: pd.Categorical.from_codes(frame[name], STATES) for name in ("state", "to")}
    return frame.assign(**labels, **dict(zip(COVARIATES, x[frame["person"]].T, strict=True)))


def with_jaxph(frame: pd.DataFrame) -> np.ndarray:
    """The effects and their standard errors, by transition."""
    model = jp.MultiState(f"Surv(entry, exit, to) ~ {FORMULA}", state="state", breaks=BREAKS)
    fit = model.fit(frame)
    effects = [f"{origin}>{end}:{name}" for origin, end in RATES for name in COVARIATES]
    return np.stack([fit.params[effects], fit.std_errors[effects]])


def with_glum(frame: pd.DataFrame, **options: object) -> np.ndarray:
    """One split of each state's spells, into glum's own matrices, then a fit for each exit."""
    import tabmat
    from glum import GeneralizedLinearRegressor

    found = []
    for state in dict.fromkeys(origin for origin, _ in RATES):
        spells = frame[frame["state"] == state]
        entry, exit = spells["entry"].to_numpy(), spells["exit"].to_numpy()
        first = np.searchsorted(BREAKS, entry, "right") - 1
        counts = np.searchsorted(BREAKS, exit) - first
        ends = np.cumsum(counts)
        interval = np.arange(ends[-1]) - np.repeat(ends - counts - first, counts)
        start, end = BREAKS[interval], BREAKS[interval + 1]
        start[ends - counts], end[ends - 1] = entry, exit
        covariates = np.repeat(spells[COVARIATES].to_numpy().T, counts, axis=1).T
        steps = tabmat.CategoricalMatrix(interval, categories=np.arange(20), drop_first=True)
        x, offset = tabmat.SplitMatrix([tabmat.DenseMatrix(covariates), steps]), np.log(end - start)
        for to in (to for origin, to in RATES if origin == state):
            y = np.zeros(ends[-1])
            y[ends - 1] = spells["to"] == to
            model = GeneralizedLinearRegressor(family="poisson", alpha=0, copy_X=False, **options)
            model.fit(x, y, offset=offset)
            errors = model.std_errors(x, y, offset=offset, dispersion=1, robust=False)
            found.append([model.coef_[:10], errors[1:11]])
    return np.hstack(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    frame = simulate(parser.parse_args().rows)
    jp.MultiState  # noqa: B018 (imports are not timed)
    first, _ = timed(lambda: with_jaxph(frame))
    warm, ours = timed(lambda: with_jaxph(frame), 5)
    # glum is timed at its default tolerance, which stops a little short.
    gap = np.abs((ours - with_glum(frame, gradient_tol=1e-8)) / ours[1]).max()
    assert gap < 0.05, f"glum differs by {gap:.3g} standard errors"
    theirs, _ = timed(lambda: with_glum(frame))
    compare(f"{len(frame):,} spells, warm", warm, "glum", theirs)
    compare(f"{len(frame):,} spells, first call", first, "glum", theirs)
    print(f"  largest difference: {gap:.1e} standard errors")


if __name__ == "__main__":
    main()
