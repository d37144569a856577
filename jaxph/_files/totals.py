"""Rows of totals among the others, known by their label or by being the sum of their siblings."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxph._files.cells import TOTALS, flags
from jaxph._files.options import quoted

# ALL in capitals is a leukaemia.
_NAMED = (
    rf"^\[?((?i:{'|'.join(sorted(TOTALS))}|total[te]|gesamt|ensemble|(fe)?males? and "
    r"(fe)?males?|all (persons|people|sexes|genders|races))|[Aa]ll)\]?:?$"
)
_COLUMNS_TRIED = 20
_ROWS_SAMPLED = 20_000
# A sum of fewer units than this is too easily matched by chance.
_LEAST_EVIDENCE = 50


class Labels(NamedTuple):
    """A column as `levels[codes]`."""

    codes: np.ndarray
    levels: pa.Array


def labels_of(frame: pd.DataFrame) -> dict[str, Labels]:
    """The frame's first columns of text."""
    labels = {}
    for name in islice((n for n, kind in frame.dtypes.items() if kind.kind == "O"), _COLUMNS_TRIED):
        if pd.api.types.infer_dtype(frame[name]) in ("string", "categorical"):
            codes, levels = pd.factorize(frame[name])
            labels[name] = Labels(codes, pa.array([*map(str, levels), None], pa.string()))
    return labels


def remarks_on_totals(frame: pd.DataFrame, labels: dict[str, Labels], unit: str) -> Iterator[str]:
    """A note for each column that marks totals. The frame's index counts in `unit`s."""
    numbers = {
        name: frame[name].to_numpy()
        for name, kind in frame.dtypes.items()
        if isinstance(kind, np.dtype) and kind.kind in "if"
    }
    sum_among = _sum_finder(dict(islice(numbers.items(), _COLUMNS_TRIED)), len(frame))
    told: list[np.ndarray] = []

    def note(name: str, label: Any, rows: np.ndarray, reason: str = "") -> str:
        told.append(rows)
        return (
            f"{name!r} has {quoted(str(label))} on {unit} {frame.index[rows.argmax()]}{reason}. "
            f"Rows of totals ({rows.sum():,} here) are kept; leave them out before fitting, or "
            "their events count twice."
        )

    keys = {}
    for name, (codes, levels) in labels.items():
        named = flags(pc.match_substring_regex(levels, _NAMED))
        if named.any() and len(levels) - levels.null_count > 1:
            rows = named[codes]
            yield note(name, levels[codes[rows.argmax()]].as_py(), rows)
        else:
            keys[name] = codes
    keys |= {name: values for name, values in numbers.items() if values.dtype.kind == "i"}
    for name, codes in islice(keys.items(), _COLUMNS_TRIED):
        if not (found := sum_among(name, codes)):
            continue
        rows, measure = found
        label = frame[name].iloc[rows.argmax()]
        # A number that occurs once is more likely a count than a code.
        if (name in labels or rows.sum() > 1) and not any((rows == old).all() for old in told):
            reason = f", whose {measure!r} is the sum of the other rows'"
            yield note(name, "" if pd.isna(label) else label, rows, reason)


def _sum_finder(
    numbers: dict[str, np.ndarray], n_rows: int
) -> Callable[[str, np.ndarray], tuple[np.ndarray, str] | None]:
    """A function from a key to the rows of its total, and a column that shows them to be one."""
    # A total has the largest value, so each column of amounts leaves one level to try.
    amounts = {}
    for name, values in numbers.items():
        values = np.nan_to_num(values) if np.isnan(values.max()) else values
        if values.min() >= 0 and 0 < values[top := values.argmax()] < 2**53:
            amounts[name] = values, top
    sample = np.random.default_rng(0).integers(n_rows, size=_ROWS_SAMPLED * (n_rows > 100_000))

    def find(key: str, codes: np.ndarray) -> tuple[np.ndarray, str] | None:
        evidence: dict[int, float] = {}
        for name, (values, top) in amounts.items():
            if name == key or _is_ruled_out(values[sample], codes[sample] == codes[top]):
                continue
            rows = codes == codes[top]
            evidence[codes[top]] = evidence.get(codes[top], 1.0) * _evidence(values, rows)
            if evidence[codes[top]] >= _LEAST_EVIDENCE:
                return rows, name
        return None

    return find


def _is_ruled_out(values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a random sample of a long table shows that `rows` are no total."""
    if not len(rows):
        return False
    return not rows.any() or (rows.sum() > 100 and values[rows].mean() < 1.2 * values.mean())


def _evidence(values: np.ndarray, rows: np.ndarray) -> float:
    """1 unless `rows` sum to what the others do; then the odds against that being chance."""
    own, others = values[rows], values[~rows]
    total, rest = own.sum(dtype=float), others.sum(dtype=float)
    # Districts, their regions and the country may share a column, so the others repeat the total.
    tiers = round(rest / total)
    if not 1 <= tiers <= 3 or abs(rest - tiers * total) > 1e-4 * total:
        return 1.0
    if len(others) < 1.5 * tiers * len(own) or others.max() == own.max():
        return 1.0
    units = np.rint(values * 1000 if (values % 1).any() else values).astype(np.int64)
    return float(units[rows].sum(dtype=float) / max(np.gcd.reduce(units), 1))
