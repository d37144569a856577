"""How often the default search reaches the lowest Q known for 450 Lithuanian fits.

It also prints the Hougaard family's table, with the bounds of the Q tests for each best law.
"""

from pathlib import Path

import lithuania
import pandas as pd

import jaxph as jp

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "laws_best_q.csv"
KEYS = ["ages", "sex", "cause", "family", "transform"]


def bounds(fit: jp.Fit) -> dict[str, float]:
    tests = {
        "shortcut": {"refit": False},
        "refit": {"wild": False},
        "wild": {"wild": True},
        "shortcut by period": {"refit": False, "resample": "periods"},
        "refit by period": {"wild": False, "resample": "periods"},
    }
    return {name: fit.q_test(4000, seed=1, **options).bound for name, options in tests.items()}


def main() -> None:
    reference, tables = pd.read_csv(REFERENCE), []
    for (ages, infant), wanted in reference.groupby(["ages", reference["cause"] == "all"]):
        data = lithuania.load(ages)
        data = data[data["cause"].isin(wanted["cause"])]
        laws = jp.compare_laws(
            lithuania.FORMULA, data, by=["sex", "cause"], infant=infant, **lithuania.BY_Q
        )
        tables.append(laws.table.assign(ages=ages))
        grid = laws.by_transform("hougaard")
        limits = pd.DataFrame({key: bounds(laws.best(key, family="hougaard")) for key in grid})
        print(f"Hougaard family, {ages} ages\n{pd.concat([grid, limits]).round(2).to_string()}\n")
    found = reference.merge(pd.concat(tables), on=KEYS, suffixes=("_known", ""), validate="1:1")
    assert len(found) == len(reference)
    assert (found["n_params"].dropna() == found["n_params_known"][found["q"].notna()]).all()
    ratio = found["q"] / found["q_known"]
    reached = ratio <= 1.01
    print(f"Within 1% or lower: {reached.sum()} of {len(found)} ({reached.mean():.1%})")
    print(f"More than 1% lower: {(ratio < 0.99).sum()}; failed: {ratio.isna().sum()}")
    if not reached.all():
        print(found.loc[~reached, [*KEYS, "q_known", "q", "status"]].to_string(index=False))


if __name__ == "__main__":
    main()
