"""How often each Q test rejects at the 5% level, on simulated tables of nine years.

Deaths are Poisson, with the exposures of Danish men and a law that was fitted to them.
"""

import argparse

import numpy as np
import pandas as pd

import jaxph as jp

FORMULA = "Counts(age, end, deaths, person_years) ~ 1"
# With 119 replicates, a p-value of 0.05 is exactly attainable.
REPLICATES = 119
MAKEHAM = {"transform": "gompertz", "makeham": True}
HOUGAARD = {"family": "hougaard", "transform": 3, "infant": True}
GAMMA = {"family": "gamma", "transform": "gompertz"}
# The true law, the law tested, the ages, and the SD of a log shock shared by a year's ages.
CASES = {
    "Makeham, ages 40-99": (MAKEHAM, MAKEHAM, range(40, 101), 0.0),
    "Makeham, 12 age groups": (MAKEHAM, MAKEHAM, range(40, 101, 5), 0.0),
    "Hougaard 3 with infant term, ages 0-84": (HOUGAARD, HOUGAARD, range(86), 0.0),
    "Makeham, ages 40-99, yearly shocks": (MAKEHAM, MAKEHAM, range(40, 101), 0.03),
    "Wrong law: Gompertz for gamma-Gompertz": (GAMMA, {"transform": "gompertz"}, range(70, 101), 0),
}
TESTS = {
    "wild": {"wild": True},
    "wild by period": {"wild": True, "resample": "periods"},
    "refit": {"wild": False},
    "refit by period": {"wild": False, "resample": "periods"},
    "shortcut": {"refit": False},
    "shortcut by period": {"refit": False, "resample": "periods"},
}


def simulate(law: dict, bounds: range, shock: float, count: int) -> pd.DataFrame:
    men = jp.datasets.load("denmark").query("sex == 'male'")
    men = men[men["age"].between(bounds[0], bounds[-1] - 1)]
    men = men.assign(age=men["age"] - (men["age"] - bounds[0]) % bounds.step)
    table = men.groupby(["year", "age"], as_index=False)[["deaths", "person_years"]].sum()
    table["end"] = table["age"] + bounds.step
    expected = jp.Parametric(FORMULA, **law).fit(table).predict(table, "count")["estimate"]
    random, year = np.random.default_rng(1), pd.factorize(table["year"])[0]
    shocks = np.exp(shock * random.normal(size=(count, year.max() + 1)))[:, year]
    deaths = random.poisson(expected.to_numpy() * shocks)
    stacked = pd.concat([table] * count, ignore_index=True)
    return stacked.assign(deaths=deaths.ravel(), sample=np.repeat(np.arange(count), len(table)))


def p_values(fit: jp.Fit, seed: int) -> dict[str, float]:
    tests = {name: fit.q_test(REPLICATES, seed=seed, **how) for name, how in TESTS.items()}
    failed = tests["refit"].failed / REPLICATES
    return {**{name: test.p_value for name, test in tests.items()}, "failed": failed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    count, rows = parser.parse_args().samples, {}
    for name, (true, tested, bounds, shock) in CASES.items():
        model = jp.Parametric(FORMULA, **tested, criterion="q", period="year")
        fits = model.fit_by(simulate(true, bounds, shock, count), "sample")
        found = pd.DataFrame([p_values(fits[i], i) for i in fits])
        failed = found.pop("failed").mean()
        rows[name] = 100 * pd.Series({**(found <= 0.05).mean(), "failed refits": failed})
    print(f"Percent of {count:,} tables rejected\n{pd.DataFrame(rows).T.round(2).to_string()}")


if __name__ == "__main__":
    main()
