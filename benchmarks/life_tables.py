"""Period life tables with Chiang's intervals for many simulated populations of 111 ages.

The peer is a pandas groupby-apply of the same formulas. It is given every advantage that keeps it
one: sorted rows, no checks, and NumPy arrays inside.
"""

import argparse

import numpy as np
import pandas as pd
from harness import compare, timed
from scipy.special import ndtri

import jaxph as jp

FORMULA = "Counts(start, end, deaths, exposure) ~ area"
Z = ndtri(0.975)


def simulate(populations: int) -> pd.DataFrame:
    """Women, with enough exposure at every age that the peer meets no hard case."""
    random, age = np.random.default_rng(1), np.arange(111.0)
    odds = np.exp(random.normal(-11.5, 0.3, (populations, 1)) + 0.11 * (age + 0.5))
    rate = 2e-4 + 0.005 * (age == 0) + odds / (1 + odds)
    exposure = 50 + 5e4 * np.exp(-np.cumsum(rate, axis=1)) * random.uniform(0.7, 1.3, rate.shape)
    return pd.DataFrame(
        {
            "area": np.repeat(np.arange(populations), len(age)),
            "start": np.tile(age, populations),
            "end": np.tile(np.append(age[1:], np.inf), populations),
            "deaths": random.poisson(exposure * rate).ravel(),
            "exposure": exposure.ravel(),
        }
    )


def one_table(rows: pd.DataFrame) -> pd.DataFrame:
    start, end, deaths, exposure = rows.to_numpy().T
    n, m = end - start, deaths / exposure
    a, n[-1] = n / 2, 1 / m[-1]
    if m[0] < 0.01724:
        a[0] = 0.14903 - 2.05527 * m[0]
    else:
        a[0] = 0.04667 + 3.88089 * m[0] if m[0] < 0.06891 else 0.31411
    a[-1] = n[-1]
    q = n * m / (1 + (n - a) * m)
    alive = 1e5 * np.cumprod(np.append(1, 1 - q[:-1]))
    dying = alive * q
    years = n * alive - (n - a) * dying
    total = np.cumsum(years[::-1])[::-1]
    e = total / alive
    parts = (alive * (n - a + np.append(e[1:], 0)) * q) ** 2 * (1 - q) / np.maximum(deaths, 1)
    parts[-1] = years[-1] ** 2 / deaths[-1]
    margin = Z * np.sqrt(np.cumsum(parts[::-1])[::-1]) / alive
    values = [start, end, m, q, a, alive, dying, years, total, e, e - margin, e + margin]
    return pd.DataFrame(np.column_stack(values), columns=COLUMNS, copy=False)


COLUMNS = pd.Index("start end mx qx ax lx dx Lx Tx ex ex_lower ex_upper".split())  # noqa: SIM905


def with_pandas(data: pd.DataFrame) -> pd.DataFrame:
    return data.groupby("area")[["start", "end", "deaths", "exposure"]].apply(one_table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=10_000)
    populations = parser.parse_args().populations
    data, life_table = simulate(populations), jp.life_table  # Imports are not timed.
    first, _ = timed(lambda: life_table(FORMULA, data, sex="female"))
    ours, result = timed(lambda: life_table(FORMULA, data, sex="female"), repeats=5)
    theirs, expected = timed(lambda: with_pandas(data), repeats=3)
    np.testing.assert_allclose(result[COLUMNS], expected, rtol=1e-9)
    compare(f"{populations:,} life tables of 111 ages", ours, "pandas groupby-apply", theirs)
    closing, _ = timed(lambda: life_table(FORMULA, data, sex="female", close="kannisto"), repeats=3)
    print(f"First call {first:.4g} s; closed by Kannisto's law {closing:.4g} s")


if __name__ == "__main__":
    main()
