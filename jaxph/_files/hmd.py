"""Text files of the Human Mortality Database."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxph._errors import DataError, counted, listing
from jaxph._files.options import quoted
from jaxph._populations.ages import parse_age_label

TOTAL_NOTE = "The Total column is left out, so that nobody is counted twice."

_OPENING = re.compile(
    rb"\s*(?P<title>[^\n]*(?:Last modified|\((?:period|cohort))[^\n]*)\n\s*"
    rb"(?P<names>Year[ \t]+(?:Age|Female)[\w \t]*)\n"
)
_MEASURES = {
    "Deaths": "deaths",
    "Exposure": "exposure",
    "Death rates": "rate",
    "Population": "population",
    "Births": "births",
    "Life expectancy": "life_expectancy",
    "Life table": "life_table",
}
_YEAR = re.compile(r"(\d{4})(?:-(\d{4})|[-+])?")
_VALUE = re.compile(r"\d+(\.\d*)?|\.")


class Title(NamedTuple):
    """What the first line of a file says."""

    country: str
    measure: str
    modified: str
    by_cohort: bool
    sex: str | None


def hmd_title(content: bytes) -> Title | None:
    """The title of an HMD file, or None for any other text."""
    if not (opening := _OPENING.match(content[:1000])):
        return None
    text = opening["title"].decode()
    subject = re.search(rf",\s*({'|'.join(_MEASURES)})", text)
    modified = re.search(r"Last modified:\s*([^;,]*)", text)
    sex = re.search(r"\),\s*(Female|Male|Total)", text)
    return Title(
        country=text[: subject.start()] if subject else text.partition(",")[0],
        measure=_MEASURES[subject[1]] if subject else "value",
        modified=modified[1].strip() if modified else "",
        by_cohort="(cohort" in text,
        sex=sex[1].lower() if sex else None,
    )


def read_hmd_text(content: bytes, title: Title, notes: list[str]) -> pd.DataFrame:
    """A row for each year, sex and age."""
    cells = _cells(content)
    # After a change of territory a year comes twice: 1959- has the old borders, 1959+ the new.
    if (old := cells["Year"].str.endswith("-")).any():
        years = listing(cells.loc[old, "Year"].str[:4].unique())
        notes.append(f"The territory changed in {years}; only rows for the new one (+) are kept.")
        cells = cells[~old]
    if cells.empty:
        raise DataError("There are no rows of data under the header.")
    time = "cohort" if title.by_cohort else "year"
    keys = _years(cells.pop("Year"), time)
    ages = _ages(cells.pop("Age")) if "Age" in cells else {}
    if "Cohort" in cells:
        ages["cohort"] = _numbers(cells.pop("Cohort"))
    if {"Female", "Male"} <= set(cells.columns):
        if "Total" in cells:
            notes.append(TOTAL_NOTE)
        parts = [
            pd.DataFrame({**keys, "sex": sex.lower(), **ages, title.measure: _numbers(cells[sex])})
            for sex in ("Female", "Male")
        ]
        frame = pd.concat(parts).sort_values(time, kind="stable")
    else:
        values = {name: _numbers(cells[name]) for name in cells.columns}
        frame = pd.DataFrame(
            {**keys, **({"sex": title.sex} if title.sex else {}), **ages, **values}
        )
    for name, count in frame.isna().sum().items():
        if count:
            notes.append(f"Read as missing in {name!r}: '.' ({counted(count, 'cell')}).")
    _check_last_year(frame, time)
    return frame.reset_index(drop=True)


def _cells(content: bytes) -> pd.DataFrame:
    """The fields under the header as text, indexed by line."""
    lines = [(n, line.split()) for n, line in enumerate(content.decode().split("\n"), 1)]
    _, (_, names), *rows = [(number, fields) for number, fields in lines if fields]
    for number, fields in rows:
        if len(fields) != len(names):
            raise DataError(
                f"Line {number} has {counted(len(fields), 'field')} where the header has "
                f"{len(names)}. The file may be cut short; download it again."
            )
    if len(set(names)) < len(names):
        raise DataError("The header names a column twice. Download the file again.")
    index = [number for number, _ in rows]
    return pd.DataFrame([fields for _, fields in rows], index, names, dtype=object)


def _refuse(cells: pd.Series, bad: pd.Series, expected: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise DataError(f"Line {line} has {quoted(cells[line])} where {expected} should be.")


def _years(cells: pd.Series, name: str) -> dict[str, pd.Series]:
    _refuse(cells, ~cells.str.fullmatch(_YEAR), "a year")
    first = cells.str[:4].map(int)
    if not (cells.str.len() > 5).any():
        return {name: first}
    return {name: first, f"{name}_end": cells.str.rstrip("+").str[-4:].map(int) + 1}


def _ages(cells: pd.Series) -> dict[str, pd.Series]:
    bounds = cells.map({label: parse_age_label(label) for label in cells.unique()})
    _refuse(cells, bounds.isna(), "an age")
    return {"age_start": bounds.str[0], "age_end": bounds.str[1]}


def _numbers(cells: pd.Series) -> pd.Series:
    _refuse(cells, ~cells.str.fullmatch(_VALUE), "a number")
    return cells.map(lambda cell: np.nan if cell == "." else float(cell))


def _check_last_year(frame: pd.DataFrame, time: str) -> None:
    if time != "year" or "age_end" not in frame:
        return
    oldest = frame.groupby(time)["age_end"].max()
    if len(oldest) > 1 and oldest.iloc[-1] < oldest.iloc[:-1].min():
        raise DataError(
            f"The rows for {oldest.index[-1]} stop at age {oldest.iloc[-1]:g}, before those of "
            "other years. The file may be cut short; download it again."
        )
