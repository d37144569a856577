"""read_table against pandas: a clean CSV, the same with a footnote, a sheet with a stray cell."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import compare, timed

from jaxph import DataWarning, read_table

SHEET_ROWS = 1_000
LAST_ROW = 2**20


def records(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "region": random.choice(["north", "south", "east", "west", "capital"], rows),
            "age": random.integers(20, 95, rows),
            "score": random.normal(size=rows).round(4),
            "followup": random.exponential(8, rows).round(5),
            "death": random.integers(0, 2, rows),
        }
    )


def race(label: str, path: Path, peer: Callable[..., pd.DataFrame], rows: int, turns: int) -> None:
    """pandas is told how many rows to read, which read_table must find out."""
    readers = [partial(read_table, path), partial(peer, path, nrows=rows)]
    (first, frame), (_, expected) = map(timed, readers)
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)
    # The readers take turns, so that a busy moment of the machine slows both.
    ours, theirs = np.median([[timed(read)[0] for read in readers] for _ in range(turns)], axis=0)
    label = f"{label} (first call {first:.3g} s)"
    compare(label, ours, f"pandas {pd.__version__} {peer.__name__}", theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        text, book = Path(folder) / "records.csv", Path(folder) / "records.xlsx"
        records(rows).to_csv(text, index=False)
        race(f"Read {rows:,} rows", text, pd.read_csv, rows, 15)
        with text.open("a") as file:
            file.write("\nSource: simulated\n")
        race("The same with a footnote", text, pd.read_csv, rows, 15)
        with pd.ExcelWriter(book, engine="openpyxl") as writer:
            records(SHEET_ROWS).to_excel(writer, index=False)
            writer.book.active.cell(LAST_ROW, 10, "x")
        label = f"A sheet of {SHEET_ROWS:,} rows with a stray cell in row {LAST_ROW:,}"
        race(label, book, pd.read_excel, SHEET_ROWS, 3)


if __name__ == "__main__":
    main()
