"""How often 95% intervals of Cox fits, terms in time() and standardised curves cover the truth."""

import numpy as np
import pandas as pd
from coverage_piecewise import report

import jaxph as jp

SETS, SIZE = 500, 300


def main() -> None:
    """The hazard is 0.3 exp(0.5 x + g), where g acts as -0.7 until time 1, and as 0 after."""
    rng, count = np.random.default_rng(0), SETS * SIZE
    x, g = np.tile(np.linspace(-1.7, 1.7, SIZE), SETS), rng.integers(0, 2, count)
    later, early = 0.3 * np.exp(0.5 * x), 0.3 * np.exp(0.5 * x - 0.7 * g)
    draw, limit = rng.exponential(size=count), rng.uniform(0, 8, count)
    time = np.where(draw < early, draw / early, 1 + (draw - early) / later)
    rows = pd.DataFrame({"set": np.arange(count) // SIZE, "x": x, "g": g})
    rows = rows.assign(t=np.minimum(time, limit), d=time < limit)

    def curve(g: int, kind: str) -> float:
        first, rest = 0.3 * np.exp(0.5 * x - 0.7 * g), 0.3 * np.exp(0.5 * x)
        lived = -np.expm1(-first) / first - np.exp(-first) * np.expm1(-2 * rest) / rest
        return np.mean(np.exp(-first - 2 * rest) if kind == "survival" else lived)

    formula, new = "Surv(t, d) ~ x + g:I(time() <= 1)", {"x": [0], "g": [1]}
    for model in (jp.Cox(formula), jp.PiecewiseExponential(formula, breaks=[0, 1, 3, 8])):
        name, fits = type(model).__name__, model.fit_by(rows, "set")
        report(f"{name}, effect in time", fits.summary().query("term.str.startswith('g:')"), -0.7)
        truth = np.exp(-0.3 * np.exp(-0.7) - 0.6)
        each = list(fits.values())
        report(f"{name}, survival", pd.concat(f.predict(new, times=3) for f in each), truth)
        median = 1 + (np.log(2) - 0.3 * np.exp(-0.7)) / 0.3
        report(f"{name}, median", pd.concat(f.quantile(new) for f in each), median)
        for kind in ("survival", "restricted_mean"):
            asked = {"at": {"g": [0, 1]}, "times": 3, "contrast": "difference"}
            found = pd.concat(fit.standardized(kind, **asked) for fit in each)
            report(
                f"{name}, standardised {kind} difference", found, curve(1, kind) - curve(0, kind)
            )

    untreated = rows.assign(t=np.minimum(draw / later, limit), d=draw / later < limit)
    for model in (jp.Cox("Surv(t, d) ~ x"), jp.PiecewiseExponential("Surv(t, d) ~ x", breaks=5)):
        fits = model.fit_by(untreated, "set").values()
        p_values = np.array([fit.proportionality_test()["p_value"]["global"] for fit in fits])
        print(f"{type(model).__name__}: {(p_values < 0.05).mean():.1%} of true models rejected")


if __name__ == "__main__":
    main()
