"""Deaths joined to exposures, from two files of the Human Mortality Database."""

import os

import pandas as pd

from jaxph._columns.notes import with_notes
from jaxph._errors import DataError, counted, listing
from jaxph._files.encoding import as_utf8
from jaxph._files.hmd import TOTAL_NOTE, Title, hmd_title, read_hmd_text
from jaxph._files.source import format_of, naming, read_bytes, unpacked


def read_hmd(deaths: str | os.PathLike[str], exposures: str | os.PathLike[str]) -> pd.DataFrame:
    """Join a Deaths file of the Human Mortality Database to its Exposures file.

    The result has `year, sex, age_start, age_end, deaths, exposure`, for females and males. The
    open age group ends at infinity. Files in groups of years add an exclusive `year_end`.
    Files for different countries or groupings raise `DataError`.
    """
    notes: list[str] = []
    first, left = _read(deaths, "deaths", notes)
    second, right = _read(exposures, "exposure", notes)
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
    left, right = _common_years(left, right, keys[0], notes)
    joined = left.merge(right, on=keys)
    if not len(joined) == len(left) == len(right):
        raise _different_groups("ages or years")
    if count := ((joined["deaths"] > 0) & (joined["exposure"] == 0)).sum():
        notes.append(
            f"There are deaths but no exposure in {counted(count, 'row')}, which no model can "
            "fit. Leave out the oldest ages or merge them."
        )
    # Leaving out the total is what this function is for, and no cause for a warning.
    return with_notes(joined, [note for note in dict.fromkeys(notes) if note != TOTAL_NOTE])


def _read(
    path: str | os.PathLike[str], measure: str, notes: list[str]
) -> tuple[Title, pd.DataFrame]:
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


def _common_years(
    left: pd.DataFrame, right: pd.DataFrame, time: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    common = set(left[time]) & set(right[time])
    if not common:
        raise DataError("The deaths and the exposures have no year in common.")
    if lone := sorted(set(left[time]) ^ set(right[time])):
        notes.append(f"Left out {counted(len(lone), time)} in only one file: {listing(lone)}.")
    return left[left[time].isin(common)], right[right[time].isin(common)]


def _different_groups(what: str) -> DataError:
    return DataError(
        f"The deaths and the exposures are grouped by different {what}. "
        "Download both in the same form, such as Deaths_1x1 and Exposures_1x1."
    )
