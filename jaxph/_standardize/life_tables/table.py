"""Period life tables from deaths and exposure, and the notes on what each population lacks."""

from typing import Any

import numpy as np
import pandas as pd

from jaxph._columns.frames import as_frame, beside_keys, group_codes
from jaxph._columns.levels import find_levels
from jaxph._columns.notes import with_notes
from jaxph._columns.table import Table
from jaxph._errors import DataError, check_choice, listing
from jaxph._formulas.outcomes import Outcome, parse_outcome
from jaxph._formulas.terms import parse_terms, split_formula
from jaxph._inference.sample import Rows, Weighting
from jaxph._inference.scales import critical_value
from jaxph._observed.reading import Observed
from jaxph._standardize.life_tables.ages import OLD, AgeGroups, in_order, with_open_ends
from jaxph._standardize.life_tables.columns import life_columns
from jaxph._standardize.life_tables.kannisto import closed_by_kannisto
from jaxph._standardize.results import Flag

_FEMALE_SHARES = {
    **dict.fromkeys(("female", "females", "f", "woman", "women"), 1.0),
    **dict.fromkeys(("male", "males", "m", "man", "men"), 0.0),
    **dict.fromkeys(("total", "t", "both", "all", "persons"), 0.5),
}
_NOT_COUNTS = {
    "Surv": "Make them from records with tabulate, with ages as the breaks.",
    "LifeTable": "For numbers at risk, empirical gives the observed life table.",
}
_NOTES = {
    "unfitted": (
        "Kannisto's law could not close the table",
        f"The deaths from age {OLD} are too few, or their rate does not rise. The observed rates "
        "are kept.",
    ),
    "merged": (
        "the oldest ages were merged into one open group",
        "They lack deaths or exposure. close='kannisto' smooths them instead.",
    ),
    "opened": (
        "the last age group is taken as open",
        "If it is, give it an empty or infinite end. If not, life expectancy is too high, since "
        "the rate stops rising: use close='kannisto'.",
    ),
    "gap": (
        "some ages have no row or no exposure",
        "Life expectancy is NaN below such a gap, and lx, dx, Lx and Tx above it. Use wider age "
        "groups. An end is exclusive: ages 5-9 run from 5 to 10.",
    ),
    "endless": (
        "life expectancy is NaN",
        f"It needs deaths at ages from {OLD}, or in a last group with an empty or infinite end.",
    ),
    "empty": ("no table could be made", "There is no exposure at any age."),
    "unexposed": (
        "deaths without exposure were left out",
        "Correct them, or merge them with a neighbour.",
    ),
}


def life_table(
    formula: str,
    data: Any,
    *,
    sex: str | None = None,
    close: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Period life tables, for one population or for thousands.

    Args:
        formula: `Counts(start, end, deaths, exposure)` with ages in years, and on the right the
            columns that tell the populations apart. An empty or infinite `end` is open.
        data: A frame, or a dict of arrays.
        sex: "female", "male" or the column that says which, for the rule for infants. By default
            the mean of the two rules is used.
        close: "kannisto" replaces the oldest rates by that law, up to the age of 110.
        level: The confidence of Chiang's limits for life expectancy.

    Returns:
        The populations' columns and `start, end, mx, qx, ax, lx, dx, Lx, Tx, ex, ex_lower,
        ex_upper`, by population and age, from a radix of 100,000. What cannot be computed is NaN,
        with a note.

    Example:
        >>> formula = "Counts(age, where(age < 99, age + 1, np.inf), deaths, person_years)"
        >>> tables = jp.life_table(f"{formula} ~ sex + year", denmark, sex="sex")
        >>> tables.query("start == 0 and year == 1996").ex.round(1).tolist()
        [78.3, 73.1]
    """
    check_choice("close", close, (None, "kannisto"))
    reach = critical_value(level)
    table, keys, rows, female = _read(formula, data, sex)
    rows, count, found = in_order(rows, table), len(keys), {}

    def having(populations: np.ndarray) -> np.ndarray:
        return np.bincount(populations, minlength=count) > 0

    if close is not None:
        rows, closed = closed_by_kannisto(rows, count)
        found["unfitted"] = ~closed
    rows, found["merged"], found["opened"] = with_open_ends(rows, count)
    if (unexposed := rows.exposure == 0).any():
        if unexposed.all():
            raise DataError("There is no exposure at any age, so there is no life table.")
        table.account.add("Left out {} without exposure.", (unexposed.sum()[None], "age group"))
        found["unexposed"] = having(rows.population[unexposed & (rows.deaths > 0)])
        rows = rows.where(~unexposed)
    breaks = rows.breaks()
    columns = life_columns(rows, breaks, female, reach)
    is_last, populations = rows.ends_population(breaks), rows.population[breaks]
    found["gap"], found["empty"] = having(populations[~is_last]), ~having(populations)
    found["endless"] = having(populations[is_last & np.isnan(columns["ex"][breaks])])

    flags = (Flag(where, *_NOTES[name]) for name, where in found.items() if where.any())
    notes = [*table.account.notes(0), *(flag.sentence(keys) for flag in flags)]
    lengths = np.diff(breaks, prepend=-1)
    labels = {name: key.array.take(populations).repeat(lengths) for name, key in keys.items()}
    bounds = {"start": rows.start.copy(), "end": rows.end}
    return with_notes(beside_keys(pd.DataFrame(labels, copy=False), bounds | columns), notes)


def _read(
    formula: str, data: Any, sex: str | None
) -> tuple[Table, pd.DataFrame, AgeGroups, np.ndarray]:
    """The rows as they come, with the populations' keys and their shares of females."""
    left, right = split_formula(formula)
    outcome, terms, table = _counts(left), parse_terms(right), Table(as_frame(data))
    by_column = sex not in (None, "female", "male")
    if by_column and not (isinstance(sex, str) and sex in table.frame):
        raise DataError(f"sex must be 'female', 'male' or the name of a column, not {sex!r}.")
    Weighting().read(table, [*outcome.needs, *terms.needs, *[str(sex)] * by_column])
    # Ages without exposure are kept for now, since the oldest may be merged.
    spans, size = outcome.bounds_only.read(table), outcome.arguments["exposure"]
    deaths, exposure = spans.events[0], table.amounts(size.evaluate(table), size.text)
    table.refuse(spans.start < 0, "An age is negative")
    if all(factor.column for factor in terms.factors):
        population, keys = _populations(table, terms.columns)
    else:
        observed = Observed(table, Rows(deaths, None, spans, None), None, 0, outcome, terms)
        population, keys = observed.groups()
    if len(keys) == 1:
        table.refuse(
            (exposure == 0) & (deaths > 0) & (spans.start < OLD),
            f"There are deaths but {size.text!r} is 0",
            "Correct them, or merge them with a neighbour.",
        )
    rows = AgeGroups(population, spans.start, spans.end, deaths, exposure)
    if by_column:
        return table, keys, rows, _female_shares(table, str(sex), rows, len(keys))
    return table, keys, rows, np.full(len(keys), _FEMALE_SHARES[sex or "both"])


def _populations(table: Table, names: tuple[str, ...]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's population, and their keys. Rows mostly come in runs, which are read once."""
    new = np.zeros(len(table), dtype=bool)
    for values in (np.asarray(getattr(table[name], "codes", table[name])) for name in names):
        new[1:] |= values[1:] != values[:-1]
    new[0] = True
    firsts = np.flatnonzero(new)
    heads = {name: table.frame[name].array[table.positions[firsts]] for name in names}
    codes, keys = group_codes(pd.DataFrame(heads, index=firsts), names)
    return np.repeat(codes, np.diff(firsts, append=len(new))), keys


def _counts(left: str) -> Outcome:
    outcome = parse_outcome(left)
    if outcome.kind != "Counts":
        problem = "A period life table needs Counts(start, end, deaths, exposure)."
        raise DataError(f"{problem} {_NOT_COUNTS[outcome.kind]}")
    if len(outcome.events) > 1:
        raise DataError(
            "A period life table takes the deaths from all causes: add them, as in a + b. For a "
            "table by cause, fit CompetingRisks and use its life_table."
        )
    return outcome


def _female_shares(table: Table, sex: str, rows: AgeGroups, count: int) -> np.ndarray:
    """The share of each population's infant deaths that are of girls."""
    codes, labels = find_levels(table[sex])
    shares = np.array([_FEMALE_SHARES.get(str(x).strip().lower(), np.nan) for x in labels])
    if unknown := [repr(x) for x, share in zip(labels, shares, strict=True) if np.isnan(share)]:
        raise DataError(
            f"{sex!r} must hold 'female', 'male' or 'total', but has {listing(unknown)}. Recode "
            "it, or leave sex out for the mean of the two rules for infants."
        )
    infants = np.flatnonzero(rows.start == 0)
    population, deaths = rows.population[infants], rows.deaths[infants] + 1e-9
    girls = np.bincount(population, deaths * shares[codes[infants]], count)
    return girls / np.maximum(np.bincount(population, deaths, count), 1e-9)
