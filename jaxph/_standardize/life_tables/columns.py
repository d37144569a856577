"""The columns of life tables from their rates, with Chiang's variance of life expectancy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxph._limits import count_cores
from jaxph._records import map_arrays
from jaxph._standardize.life_tables.ages import AgeGroups

NAMES = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex", "ex_lower", "ex_upper")
RADIX = 100_000
_CELLS_AT_ONCE = 2**16
# A larger cumulative hazard in one age group would soon leave no survivors to divide by.
_MOST_HAZARD = 20.0
# The years lived by those who die, for females and then males, as lines in the infant rate. Each
# line has the rate from which it holds, an intercept and a slope.
_ANDREEV_KINGKADE = (  # at age 0
    ((0, 0.14903, -2.05527), (0.01724, 0.04667, 3.88089), (0.06891, 0.31411, 0)),
    ((0, 0.14929, -1.99545), (0.02300, 0.02832, 3.26021), (0.08307, 0.29915, 0)),
)
_COALE_DEMENY = (  # at ages 1 to 4
    ((0, 1.522, -1.518), (0.107, 1.361, 0)),
    ((0, 1.651, -2.816), (0.107, 1.352, 0)),
)


def life_columns(
    rows: AgeGroups, lasts: np.ndarray, female: np.ndarray, reach: float
) -> dict[str, np.ndarray]:
    """NAMES for rows with exposure, given their `breaks` and each population's share of females.

    Each run of ages without a gap is a table of its own. Life expectancy is known only in one that
    ends in an open group with deaths, and the survivors only in a population's first.
    """
    firsts = np.append(0, lasts[:-1] + 1)
    lengths, population = lasts + 1 - firsts, rows.population[firsts]
    radix = np.where(np.diff(population, prepend=-1) > 0, RADIX, np.nan)
    rules = (_ANDREEV_KINGKADE, _COALE_DEMENY)
    first_rate = rows.deaths[firsts] / rows.exposure[firsts]
    young = np.stack([_by_rule(rule, first_rate, female[population]) for rule in rules], axis=1)
    columns = np.empty((len(NAMES), len(rows.start)))

    def fill(runs: np.ndarray) -> None:
        length, scattered = lengths[runs[0]], runs[-1] - runs[0] >= len(runs)
        cells: slice | np.ndarray = slice(firsts[runs[0]], lasts[runs[-1]] + 1)
        if scattered:
            cells = (firsts[runs, None] + np.arange(length)).ravel()
        block, out = map_arrays(
            lambda values: values[..., cells].reshape(*values.shape[:-1], -1, length),
            (rows, columns),
        )
        _write_tables(block, young[runs], radix[runs, None], reach, out)
        if scattered:  # Then `out` is a copy.
            columns[:, cells] = out.reshape(len(NAMES), -1)

    # Tables of one length make a matrix, which is cut into blocks that fit the cache.
    blocks = []
    for length in np.unique(lengths):
        alike, size = np.flatnonzero(lengths == length), 1 + _CELLS_AT_ONCE // length
        blocks += np.split(alike, range(size, len(alike), size))
    with ThreadPoolExecutor(min(count_cores(), 4)) as pool:  # NumPy releases the interpreter.
        list(pool.map(fill, blocks))
    return dict(zip(NAMES, columns, strict=True))


def _by_rule(rule: tuple, infant_rate: np.ndarray, female: np.ndarray) -> np.ndarray:
    years = []
    for bounds, intercepts, slopes in np.array(rule).mT:
        line = np.searchsorted(bounds, infant_rate, "right") - 1
        years.append(intercepts[line] + slopes[line] * infant_rate)
    return female * years[0] + (1 - female) * years[1]


@np.errstate(divide="ignore", invalid="ignore")
def _write_tables(
    rows: AgeGroups, young: np.ndarray, radix: np.ndarray, reach: float, out: np.ndarray
) -> None:
    """NAMES into `out`, from arrays (table, age). `young` has ax for age 0 and for ages 1 to 4."""
    m, q, a, alive, dying, years, total, e, lower, upper = out
    n, is_young = rows.end - rows.start, rows.start[:, 0] == 0
    np.divide(rows.deaths, rows.exposure, out=m)
    np.multiply(n, 0.5, out=a)
    for i, end in enumerate((1, 5)[: n.shape[1]]):
        is_young &= rows.end[:, i] == end
        a[is_young, i] = young[is_young, i]
    lived = n / (1 + (n - a) * m)  # in the age group, by each who enters it
    np.multiply(lived, m, out=q)
    # Where the usual formula would leave no survivors, the hazard is taken as constant.
    if (steep := q > 1 - 1e-9).any():
        q[steep] = -np.expm1(-np.minimum(n[steep] * m[steep], _MOST_HAZARD))
        lived[steep] = q[steep] / m[steep]
        a[steep] = n[steep] - (n[steep] - lived[steep]) / q[steep]
    is_open = np.isinf(n[:, -1])
    last = np.where(is_open & (m[:, -1] > 0), 1 / m[:, -1], np.nan)
    q[is_open, -1], a[is_open, -1], lived[is_open, -1] = 1.0, last[is_open], last[is_open]
    p, alive[:, 0] = 1 - q, 1.0
    np.cumprod(p[:, :-1], axis=1, out=alive[:, 1:])
    np.multiply(alive, q, out=dying)
    np.multiply(alive, lived, out=years)
    _from_each_age(years, total)[np.isnan(last)] = np.nan
    np.divide(total, alive, out=e)

    # The years that the whole table loses by a unit of q, and so its variance by age group.
    loss = n - a
    loss[:, :-1] += e[:, 1:]
    loss *= alive
    variance = loss**2 * q * p * lived / rows.exposure
    variance[:, -1] = years[:, -1] ** 2 / rows.deaths[:, -1]
    if rows.fitted is None or rows.slopes is None:
        variance = _from_each_age(variance)
    else:
        by_rate = loss * lived**2 / n
        by_rate[:, -1] = years[:, -1] * last
        # The rates that the law was fitted to covary with its parameters by these same slopes.
        moves = by_rate * rows.slopes
        law, observed = _from_each_age(moves * rows.fitted), _from_each_age(moves * ~rows.fitted)
        variance = _from_each_age(variance * ~rows.fitted) + (law * (law + 2 * observed)).sum(0)
    margin = reach * np.sqrt(variance) / alive
    np.maximum(e - margin, 0, out=lower)
    np.add(e, margin, out=upper)
    for column in (alive, dying, years, total):
        column *= radix


def _from_each_age(values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The sums over each age and those after it."""
    sums = np.empty_like(values) if out is None else out
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., ::-1])
    return sums
