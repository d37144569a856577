"""Text files of the Human Mortality Database, alone or with deaths joined to exposures."""

import os
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxph._columns.notes import with_notes
from jaxph._errors import DataError, counted, listing
from jaxph._files.encoding import as_utf8
from jaxph._files.options import quoted
from jaxph._files.source import FilePath, format_of, naming, read_bytes, unpacked
from jaxph._populations.ages import parse_age_label

_TOTAL_NOTE = "The Total column is left out, so that nobody is counted twice."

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
            notes.append(_TOTAL_NOTE)
        parts = [
            pd.DataFrame({**keys, "sex": sex.lower(), **ages, title.measure: _numbers(cells[sex])})
            for sex in ("Female", "Male")
        ]
        frame = pd.concat(parts).sort_values(time, kind="stable")
    else:
        values = {name: _numbers(cells[name]) for name in cells.columns}
        of_sex = {"sex": title.sex} if title.sex else {}
        frame = pd.DataFrame({**keys, **of_sex, **ages, **values})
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


def read_hmd(deaths: str | os.PathLike[str], exposures: str | os.PathLike[str]) -> pd.DataFrame:
    r"""Join a Deaths file of the Human Mortality Database to its Exposures file.

    Args:
        deaths, exposures: The two files as downloaded. Files for different countries or
            groupings raise `DataError`.

    Returns:
        A frame with `year, sex, age_start, age_end, deaths, exposure`, for females and males. The
        open age group ends at infinity. Files in groups of years add an exclusive `year_end`.

    Example:
        >>> from pathlib import Path
        >>> text = "Utopia, {} (period 1x1)\nYear Age Female Male\n2000 110+ {} {}\n"
        >>> _ = Path("Deaths.txt").write_text(text.format("Deaths", 3, 1))
        >>> _ = Path("Exposures.txt").write_text(text.format("Exposure to risk", 4.5, 1.5))
        >>> jp.read_hmd("Deaths.txt", "Exposures.txt").iloc[0].to_dict()
        {'year': 2000, 'sex': 'female', 'age_start': 110.0, 'age_end': inf, 'deaths': 3.0,
         'exposure': 4.5}
    """
    notes: list[str] = []
    first, left = _read_measure(deaths, "deaths", notes)
    second, right = _read_measure(exposures, "exposure", notes)
    if first.country != second.country:
        raise DataError(
            f"The deaths are for {first.country!r} but the exposures for {second.country!r}."
        )
    keys = list(left.columns.drop("deaths"))
    if keys != list(right.columns.drop("exposure")):
        raise _different_groups("years or cohorts")
    if first.modified != second.modified:
        notes.append(
            f"The deaths were last modified on {first.modified} and the exposures on "
            f"{second.modified}. Download both together, as revisions change past years."
        )
    time = keys[0]
    common = set(left[time]) & set(right[time])
    if not common:
        raise DataError("The deaths and the exposures have no year in common.")
    if lone := sorted(set(left[time]) ^ set(right[time])):
        notes.append(f"Left out {counted(len(lone), time)} in only one file: {listing(lone)}.")
    left, right = left[left[time].isin(common)], right[right[time].isin(common)]
    joined = left.merge(right, on=keys)
    if not len(joined) == len(left) == len(right):
        raise _different_groups("ages or years")
    if count := ((joined["deaths"] > 0) & (joined["exposure"] == 0)).sum():
        notes.append(
            f"There are deaths but no exposure in {counted(count, 'row')}, which no model can "
            "fit. Leave out the oldest ages or merge them."
        )
    # Leaving out the total is what this function is for, and no cause for a warning.
    return with_notes(joined, [note for note in dict.fromkeys(notes) if note != _TOTAL_NOTE])


def _read_measure(path: FilePath, measure: str, notes: list[str]) -> tuple[Title, pd.DataFrame]:
    content = read_bytes(path)
    with naming(path):
        content = unpacked(content)
        content = as_utf8(content, None, notes) if format_of(content) == "text" else b""
        if not (title := hmd_title(content)):
            raise DataError(
                "This is not a file of the Human Mortality Database as downloaded, with a title "
                "line and then the columns Year, Age, Female, Male and Total."
            )
        frame = read_hmd_text(content, title, notes)
        if title.measure != measure or measure not in frame:
            raise DataError(
                f"Its title says that it holds {title.measure.replace('_', ' ')}, where "
                f"{measure} by sex should be. Give the Deaths file, then the Exposures file."
            )
        if frame.drop(columns=measure).duplicated().any():
            raise DataError("Some years and ages come twice. Download the file again.")
    return title, frame


def _different_groups(what: str) -> DataError:
    return DataError(
        f"The deaths and the exposures are grouped by different {what}. "
        "Download both in the same form, such as Deaths_1x1 and Exposures_1x1."
    )
