"""The Lithuanian series of Senkuviene's tables, from data that may not be redistributed."""

import sys

import pandas as pd
from harness import EXTERNAL

FORMULA = "Counts(age_start, age_end, deaths, exposure) ~ 1"
BY_Q = {"criterion": "q", "period": "year"}
_FILES = {"single": "ltu_allcause_1x1_1988_1996.csv", "grouped": "ltu_cause_1959_2012.csv"}


def load(ages: str, years: tuple[int, int] = (1988, 1996)) -> pd.DataFrame:
    """Deaths below age 85, in "single" years of age or "grouped" and by cause."""
    path = EXTERNAL / _FILES[ages]
    if not path.exists():
        print(f"Skipped: {path.name} may not be redistributed, and {EXTERNAL} lacks it.")
        sys.exit()
    data = pd.read_csv(path)
    data = data[(data["age_start"] < 85) & data["year"].between(*years)]
    return data if "cause" in data else data.assign(cause="all")
