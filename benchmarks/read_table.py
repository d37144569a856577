"""read_table against pandas.read_csv on a clean CSV of a million rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import compare, timed

from jaxph import read_table

ROWS = 1_000_000


def records() -> pd.DataFrame:
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "id": np.arange(ROWS),
            "region": random.choice(["north", "south", "east", "west", "capital"], ROWS),
            "age": random.integers(20, 95, ROWS),
            "score": random.normal(size=ROWS).round(4),
            "followup": random.exponential(8, ROWS).round(5),
            "death": random.integers(0, 2, ROWS),
        }
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "records.csv"
        records().to_csv(path, index=False)
        expected, frame = pd.read_csv(path), read_table(path)
        # The readers take turns, so that a busy moment of the machine slows both.
        readers = [partial(read, path) for read in (read_table, pd.read_csv)]
        ours, theirs = np.median([[timed(read)[0] for read in readers] for _ in range(15)], axis=0)
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)
    compare(f"Read {ROWS:,} rows", ours, f"pandas {pd.__version__} read_csv", theirs)


if __name__ == "__main__":
    main()
