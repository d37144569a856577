"""Period life tables against the HMD, a table worked row by row, SciPy, and the hard cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit, logit
from support import external

import jaxph as jp

pytestmark = pytest.mark.filterwarnings("error::jaxph.DataWarning")
COUNTS = "Counts(start, end, deaths, exposure)"
COLUMNS = ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex", "ex_lower", "ex_upper"]
Z = 1.959963984540054


def counts(starts, rates, exposure=1e4):
    starts = np.asarray(starts, dtype=float)
    columns = {"start": starts, "end": np.append(starts[1:], np.inf)}
    return pd.DataFrame({**columns, "deaths": np.multiply(rates, exposure), "exposure": exposure})


def noted(match, *arguments, **options):
    with pytest.warns(jp.DataWarning) as caught:
        table = jp.life_table(*arguments, **options)
    assert table.attrs["notes"] == [str(each.message) for each in caught]
    assert match in " ".join(table.attrs["notes"])
    return table


def by_hand(rows, first_a=()):
    """The textbook's steps, with Chiang's variance."""
    found, alive = [], 1e5
    for i, (start, end, deaths, exposure) in enumerate(rows.to_numpy()):
        n, m = end - start, deaths / exposure
        a = 1 / m if n == np.inf else first_a[i] if i < len(first_a) else n / 2
        q = 1 if n == np.inf else n * m / (1 + (n - a) * m)
        lived = alive / m if n == np.inf else n * alive * (1 - q) + a * alive * q
        found.append([m, q, a, alive, alive * q, lived])
        alive *= 1 - q
    table = pd.DataFrame(found, columns=COLUMNS[:6])
    table["Tx"] = table["Lx"][::-1].cumsum()
    table["ex"] = table["Tx"] / table["lx"]
    m, q, a, alive, e = (table[name].to_numpy() for name in ("mx", "qx", "ax", "lx", "ex"))
    n, deaths = (rows["end"] - rows["start"]).to_numpy(), rows["deaths"].to_numpy()
    of_q = q**2 * (1 - q) / np.where(deaths > 0, deaths, 1)
    parts = [*((alive * (n - a + np.roll(e, -1)))[:-1] ** 2 * of_q[:-1])]
    parts.append(alive[-1] ** 2 / (deaths[-1] * m[-1] ** 2))
    error = np.array([np.sqrt(sum(parts[i:])) / alive[i] for i in range(len(e))])
    return table.assign(ex_lower=np.maximum(e - Z * error, 0), ex_upper=e + Z * error)


@pytest.fixture(scope="module")
def denmark():
    rows = jp.datasets.load("denmark").rename(columns={"age": "start", "person_years": "exposure"})
    return rows.assign(end=(rows["start"] + 1.0).where(rows["start"] < 99, np.inf))


@pytest.fixture
def men(denmark):
    rows = denmark.query("sex == 'male' and year == 1996").sort_values("start")
    return rows[["start", "end", "deaths", "exposure"]].reset_index(drop=True).astype(float)


def test_the_published_tables_of_the_hmd():
    published = pd.read_csv(external("hmd_female_life_tables.csv"))
    formula = "Counts(age, where(age < 110, age + 1, np.inf), mx, 1) ~ year"
    table = jp.life_table(formula, published, sex="female")
    assert len(table) == 333
    assert_allclose(table[["ex", "ax"]], published[["ex", "ax"]], atol=0.02)
    assert_allclose(table["qx"], published["qx"], atol=1e-5)
    assert_allclose(table["lx"], published["lx"], atol=5)


def test_single_ages_by_hand(men):
    table = jp.life_table(COUNTS, men, sex="male")
    assert list(table) == ["start", "end", *COLUMNS]
    a0 = 0.14929 - 1.99545 * men["deaths"][0] / men["exposure"][0]
    assert_allclose(table[COLUMNS], by_hand(men, [a0]), rtol=1e-10)
    narrow = jp.life_table(COUNTS, men, sex="male", level=0.5)
    assert_allclose(narrow.eval("ex_upper - ex"), table.eval("ex_upper - ex") * 0.67448975 / Z)


@pytest.mark.parametrize(
    ("sex", "m0", "a0", "a1"),
    [
        ("female", 0.01, 0.1284773, 1.50682),
        ("female", 0.05, 0.2407145, 1.4461),
        ("female", 0.2, 0.31411, 1.361),
        ("male", 0.02, 0.109381, 1.59468),
        ("male", 0.08, 0.2891368, 1.42572),
        ("male", 0.2, 0.29915, 1.352),
        (None, 0.2, 0.30663, 1.3565),
    ],
)
def test_an_abridged_table_and_the_rules_for_the_young(sex, m0, a0, a1):
    rows = counts([0, 1, 5, 15, 40, 65], [m0, 0.004, 0.0, 0.002, 0.01, 0.08])
    assert_allclose(jp.life_table(COUNTS, rows, sex=sex)[COLUMNS], by_hand(rows, [a0, a1]))


def test_a_table_may_start_at_any_age_and_have_one_row(men):
    assert_allclose(jp.life_table(COUNTS, men[1:])[COLUMNS], by_hand(men[1:]))
    assert jp.life_table(COUNTS, counts([0], [0.02]))["ex"].item() == pytest.approx(50)


@pytest.mark.parametrize("close", [None, "kannisto"])
def test_populations_in_any_order_and_of_any_length_equal_their_own_tables(denmark, close):
    rows = denmark.query("start >= year % 3").sample(frac=1, random_state=0)
    tables = jp.life_table(f"{COUNTS} ~ sex + year", rows, sex="sex", close=close)
    assert tables.equals(tables.sort_values(["sex", "year", "start"], ignore_index=True))
    for (sex, year), own in rows.groupby(["sex", "year"]):
        alone = jp.life_table(COUNTS, own.sort_values("start"), sex=sex, close=close)
        found = tables[(tables["sex"] == sex) & (tables["year"] == year)]
        assert_allclose(found[alone.columns], alone, rtol=1e-12)


def test_more_populations_than_one_block(men):
    scales = np.linspace(0.5, 1.5, 700)
    rows = men.iloc[np.tile(men.index, 700)].assign(area=np.repeat(np.arange(700), 100))
    rows["deaths"] *= np.repeat(scales, 100)
    tables = jp.life_table(f"{COUNTS} ~ area", rows)
    for area in (0, 655, 656, 699):
        own = by_hand(rows[rows["area"] == area].drop(columns="area")[1:])
        assert_allclose(tables[tables["area"] == area][COLUMNS[-3:]][1:], own[COLUMNS[-3:]])


def test_rows_of_one_age_are_added_up_with_a_note(denmark):
    tables = noted("Added up", f"{COUNTS} ~ I(year >= 1992)", denmark, sex="sex")
    late = denmark.query("year >= 1992")
    totals = late.groupby(["start", "end"], as_index=False)[["deaths", "exposure"]].sum()
    girls = late.query("start == 0 and sex == 'female'")["deaths"].sum() / totals["deaths"][0]
    m0 = totals["deaths"][0] / totals["exposure"][0]
    a0 = girls * (0.14903 - 2.05527 * m0) + (1 - girls) * (0.14929 - 1.99545 * m0)
    assert_allclose(tables[COLUMNS][100:], by_hand(totals, [a0]))


def test_the_result_shares_no_memory_with_the_data(men):
    table = jp.life_table(COUNTS, men)
    assert not any(np.shares_memory(table[name], men[name]) for name in ("start", "end"))


def kannisto_by_scipy(rows):
    old = rows.query("80 <= start < 99")
    x = np.column_stack([np.ones(len(old)), old["start"] + 0.5 - 80])

    def score(theta):
        rate = expit(x @ theta)
        return x.T @ ((old["deaths"] - old["exposure"] * rate) * (1 - rate))

    return root(score, [-2.0, 0.1], tol=1e-13).x


def test_closing_by_kannisto(men):
    men[["deaths", "exposure"]] /= 4
    first = int(men.query("start >= 80 and deaths < 100")["start"].min())
    assert 85 < first < 95
    table, ages = jp.life_table(COUNTS, men, close="kannisto"), np.arange(111)
    level, slope = kannisto_by_scipy(men)
    law = expit(level + slope * (ages + 0.5 - 80))
    rates = np.append(men.eval("deaths / exposure")[:first], law[first:])
    assert table["start"].tolist() == ages.tolist() and table["end"].iloc[-1] == np.inf
    assert_allclose(
        table[COLUMNS[:-2]], by_hand(counts(ages, rates), table["ax"][:1])[COLUMNS[:-2]]
    )


def test_the_limits_of_a_closed_table_are_those_of_the_delta_method():
    ages = np.arange(80, 101)
    rows = counts(ages, expit(-2.8 + 0.11 * (ages - 79.5)), 2e5 * 0.85 ** (ages - 80))
    table = jp.life_table(COUNTS, rows, close="kannisto")
    nudged = [rows.assign(i=i, deaths=rows["deaths"] + 1e-3 * (ages == 80 + i)) for i in range(21)]
    moved = jp.life_table(f"{COUNTS} ~ i", pd.concat(nudged), close="kannisto")["ex"]
    slopes = (moved.to_numpy().reshape(21, -1) - table["ex"].to_numpy()) / 1e-3
    # Chiang's variance is binomial, and differs from this Poisson one by the square of the rate.
    errors = np.sqrt(rows["deaths"].to_numpy() @ slopes**2)
    assert_allclose(table.eval("ex_upper - ex") / Z, errors, rtol=0.01)


def test_wide_groups_are_closed_at_their_mean_age():
    """A stationary population under Kannisto's law, in groups of five years."""
    t = np.arange(60, 130, 0.01) + 0.005
    hazard = expit(-2.8 + 0.11 * (t - 80))
    alive = 1e4 * np.exp(-(np.cumsum(hazard) - hazard / 2) * 0.01)
    group = np.minimum((t - 60) // 5, 8).astype(int)
    exposure = np.bincount(group, alive)
    rows = counts(range(60, 105, 5), np.bincount(group, alive * hazard) / exposure, exposure)
    table = jp.life_table(COUNTS, rows, close="kannisto").set_index("start")
    assert table.index.tolist() == [*range(60, 95, 5), *range(95, 111)]
    assert_allclose(table.loc[95:, "mx"], expit(-2.8 + 0.11 * (np.arange(15, 31) + 0.5)), rtol=0.01)


def test_a_population_that_kannisto_cannot_close_keeps_its_rates(men):
    falling = men.assign(deaths=men["exposure"] * np.where(men["start"] < 90, 0.1, 0.05))
    lone = men.assign(deaths=men["deaths"].where((men["start"] < 80) | (men["start"] > 97), 0))
    rows = pd.concat([men.assign(area="a"), falling.assign(area="b"), lone.assign(area="c")])
    tables = noted("could not close the table in 2", f"{COUNTS} ~ area", rows, close="kannisto")
    assert tables["area"].value_counts(sort=False).tolist() == [111, 100, 100]
    assert_allclose(tables[:111][COLUMNS], jp.life_table(COUNTS, men, close="kannisto")[COLUMNS])
    assert_allclose(tables[111:211][COLUMNS], jp.life_table(COUNTS, falling)[COLUMNS])


def test_raw_hmd_files_give_a_whole_table_for_each_year():
    rows = jp.read_hmd(*(external(f"LTU.{n}_1x1.txt") for n in ("Deaths", "Exposures")))
    formula = "Counts(age_start, age_end, deaths, exposure) ~ sex + year"
    raw = noted("merged", formula, rows, sex="sex")
    closed = jp.life_table(formula, rows, sex="sex", close="kannisto")
    assert len(closed) == len(rows) and np.isfinite(pd.concat([raw, closed])[COLUMNS]).all(
        axis=None
    )
    assert_allclose(raw.query("start == 0")["ex"], closed.query("start == 0")["ex"], atol=0.1)
    assert_allclose(np.diff(logit(closed["mx"][95:111]), 2), 0, atol=1e-12)


@pytest.mark.parametrize("rate", [1.5, 2.0, 6.0, 1e5])
def test_a_rate_above_one_leaves_survivors(rate):
    table = jp.life_table(COUNTS, counts([100, 101, 102], [0.5, rate, 0.8]))
    assert (table["lx"] > 0).all() and (table["qx"][:2] < 1).all()
    assert_allclose(table["dx"] / table["Lx"], [0.5, rate, 0.8])
    assert_allclose(table["ex"][2], 1.25)
    assert table["qx"][1] == pytest.approx(6 / 7 if rate < 2 else -np.expm1(-rate))
    assert (table.eval("0 <= ex_lower < ex < ex_upper") & table["ax"].between(0, 1.25)).all()


@pytest.mark.parametrize(
    ("change", "opens_at"),
    [
        (lambda rows: rows.assign(deaths=rows["deaths"] * (rows["start"] < 97)), 96),
        (lambda rows: rows.assign(exposure=rows["exposure"] * (rows["start"] != 95)), 94),
        (lambda rows: rows.drop(index=90), 89),
    ],
)
def test_the_oldest_ages_are_merged_where_they_lack_deaths_or_exposure(men, change, opens_at):
    rows = change(men[60:])
    table, merged = noted("merged into one open group", COUNTS, rows), rows.loc[:opens_at].copy()
    merged.iloc[-1, 1:] = np.inf, *rows.loc[opens_at:, ["deaths", "exposure"]].sum()
    assert_allclose(table[COLUMNS], by_hand(merged))


def test_a_closed_last_group_is_opened_only_at_an_old_age(men):
    table = noted("taken as open", "Counts(start, start + 1, deaths, exposure)", men)
    assert table.equals(jp.life_table(COUNTS, men))
    short = noted("Life expectancy is NaN", COUNTS, men[:60])
    assert short[COLUMNS[-4:]].isna().all(axis=None)
    assert_allclose(short[COLUMNS[:6]], table[COLUMNS[:6]][:60])


def test_no_deaths_in_a_young_open_group():
    table = noted("Life expectancy is NaN", COUNTS, counts([0, 20, 65], [0.001, 0.004, 0]))
    assert table["ex"].isna().all() and table["qx"][2] == 1 and table["lx"].notna().all()


@pytest.mark.parametrize("lost", [{"deaths": np.nan}, {"deaths": 0, "exposure": 0}])
def test_a_gap_spoils_only_what_crosses_it(men, lost):
    whole = jp.life_table(COUNTS, men).drop(index=40).reset_index(drop=True)
    men.loc[40, list(lost)] = list(lost.values())
    table = noted("no row or no exposure", COUNTS, men)
    assert table.attrs["notes"][0].startswith("Left out 1")
    whole.loc[:39, COLUMNS[-4:]], whole.loc[40:, ["lx", "dx", "Lx", "Tx"]] = np.nan, np.nan
    assert_allclose(table, whole)


def test_a_hopeless_population_fails_alone(men):
    wrong = men.assign(exposure=men["exposure"] * (men["start"] != 3))
    parts = [men.assign(deaths=0), men.assign(deaths=0, exposure=0), wrong, men]
    rows = pd.concat(part.assign(area=i) for i, part in enumerate(parts))
    tables = noted("without exposure were left out in 1 group (area=2)", f"{COUNTS} ~ area", rows)
    notes = " ".join(tables.attrs["notes"])
    assert "NaN in 1 group (area=0)" in notes and "could be made in 1 group (area=1)" in notes
    assert_allclose(tables.query("area == 3")[COLUMNS], jp.life_table(COUNTS, men)[COLUMNS])


def test_bounds_that_differ_by_rounding_are_one():
    rows = counts([0.1, 0.3, 1], [0.01, 0.01, 0.02]).assign(end=[0.1 + 0.2, 1, np.nan])
    assert jp.life_table(COUNTS, rows)["ex"].notna().all()


def test_bad_input(men):
    total = pd.DataFrame([{"start": 0, "end": np.inf, "deaths": 1, "exposure": 9}], index=["all"])
    for formula, rows, options, message in [
        ("Surv(start, deaths)", men, {}, "tabulate"),
        ("LifeTable(start, end, deaths, exposure)", men, {}, "empirical"),
        ("Counts(start, end, [deaths, start], exposure)", men, {}, "all causes"),
        (COUNTS, men[:0], {}, "no rows"),
        (COUNTS, pd.concat([men, total]), {}, "overlap in rows 0, 1, all"),
        (COUNTS, men.assign(deaths=-1), {}, "negative"),
        (COUNTS, men.assign(start=men["start"] - 1), {}, "An age is negative in row 0"),
        (COUNTS, men.assign(exposure=men["start"]), {}, "'exposure' is 0 in row 0"),
        (COUNTS, men.assign(deaths=0, exposure=0), {}, "no exposure at any age"),
        (COUNTS, men, {"sex": "women"}, "sex must be"),
        (COUNTS, men.assign(sex=1), {"sex": "sex"}, "Recode"),
        (COUNTS, men, {"close": "gompertz"}, "close must be"),
        (COUNTS, men[:81], {"close": "kannisto"}, "two age groups"),
        (COUNTS, men, {"level": 95}, "level must"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            jp.life_table(formula, rows, **options)
