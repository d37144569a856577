"""From records and a population's rates to an SMR."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxph as jp

pytestmark = pytest.mark.filterwarnings(
    "error::jaxph.DataWarning", "ignore:Too few events", "ignore:Rate ratios differ"
)
COUNTS = {"events": "events", "exposure": "exposure"}
STRATA = ["sex", "age", "start"]
YEARS, AGES = range(1988, 1998), range(40, 101)


@pytest.fixture(scope="module")
def cohort():
    """Times are whole quarters, so that the expected events can be summed quarter by quarter."""
    random, n = np.random.default_rng(0), 400
    entry = 1988 + random.integers(0, 30, n) / 4
    exit = np.minimum(entry + random.integers(1, 30, n) / 4, 1997)
    columns = {"entry": entry, "exit": exit, "birth": entry - random.integers(160, 360, n) / 4}
    columns |= {"died": random.random(n) < 0.2, "sex": random.choice(["female", "male"], n)}
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def denmark():
    return jp.datasets.load("denmark").eval("rate = deaths / person_years")


def expected(cohort, denmark, ages=1, years=1):
    """Each sex's expected deaths, at the rates pooled in bands of so many ages and years."""
    denmark = denmark.assign(a=denmark["age"] // ages, y=(denmark["year"] - 1988) // years)
    pooled = denmark.groupby(["sex", "a", "y"])[["deaths", "person_years"]].sum()
    rate, total = (pooled["deaths"] / pooled["person_years"]).to_dict(), {"female": 0, "male": 0}
    for row in cohort.itertuples():
        for t in np.arange(row.entry + 0.125, row.exit, 0.25):
            total[row.sex] += rate[row.sex, (t - row.birth) // ages, (t - 1988) // years] / 4
    return list(total.values())


def tabulated(cohort, years=YEARS, ages=AGES):
    formula = "Surv(entry, exit, died) ~ sex"
    return jp.tabulate(formula, cohort, breaks=years, scales={"age": ("birth", ages)})


def smr(table, standard, strata=STRATA, **options):
    return jp.standardize_indirect(
        table, **COUNTS, strata=strata, standard=standard, by="sex", **options
    )


def banded(denmark):
    """Rates in bands of five ages and three years."""
    rows = denmark.assign(
        age=denmark["age"] // 5 * 5, year=1988 + (denmark["year"] - 1988) // 3 * 3
    )
    rows = rows.groupby(["sex", "age", "year"], as_index=False)[["deaths", "person_years"]].sum()
    return rows.eval("rate = deaths / person_years")


def test_single_years_and_ages(cohort, denmark):
    found = smr(tabulated(cohort), denmark)
    assert_allclose(found["expected"], expected(cohort, denmark))
    assert_allclose(found["estimate"] * found["expected"], cohort.groupby("sex")["died"].sum())


def test_finer_rates_are_merged_by_their_population(cohort, denmark):
    table = tabulated(cohort, YEARS[::3], AGES[::5])
    found = smr(table, denmark.eval("weight = person_years"))
    assert_allclose(found["expected"], expected(cohort, denmark, 5, 3))
    for rough in (table, tabulated(cohort, YEARS[::3])):
        with pytest.raises(jp.DataError, match=r"several rates within.*'weight'"):
            smr(rough, denmark)


SPELLINGS = {
    "ends": lambda r: r.assign(age_end=r["age"] + 5, year_end=r["year"] + 3),
    "as tabulate": lambda r: r.eval("start = year\nend = year + 3\nage_end = age + 5"),
    "starts and ends": lambda r: r.eval("age_end = age + 5\nperiod_end = year + 3").rename(
        columns={"age": "age_start", "year": "period_start"}
    ),
    "labels": lambda r: r.drop(columns=["age", "year"]).assign(
        age_group=[f"{a}-{a + 4}" for a in r["age"]],
        Period=[f"{y}-{(y + 2) % (100 if y > 1990 else 10_000)}" for y in r["year"]],
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_bands_in_any_spelling_meet_a_table_as_fine_or_finer(cohort, denmark, spelling):
    standard = SPELLINGS[spelling](banded(denmark)).sample(frac=1, random_state=0)
    for table in (tabulated(cohort), tabulated(cohort, YEARS[::3], AGES[::5])):
        assert_allclose(smr(table, standard)["expected"], expected(cohort, denmark, 5, 3))


def test_bare_numbers_start_bands(cohort, denmark):
    right = expected(cohort, denmark, 5, 3)
    same = tabulated(cohort, YEARS[::3], [*AGES[:-1:5], np.inf])
    assert_allclose(smr(same, banded(denmark))["expected"], right)
    with pytest.warns(jp.DataWarning, match="taken as the starts of bands"):
        assert_allclose(smr(tabulated(cohort), banded(denmark))["expected"], right)


def test_age_may_be_the_outcome_s_time(cohort, denmark):
    formula, scales = "Surv(entry - birth, exit - birth, died) ~ sex", {"period": ("-birth", YEARS)}
    table = jp.tabulate(formula, cohort, breaks=AGES, scales=scales)
    with pytest.warns(jp.DataWarning, match="'start' is taken as the standard's age"):
        found = smr(table, denmark, ["sex", "start", "period"])
    assert_allclose(found["expected"], expected(cohort, denmark))


def test_the_standardised_rate_counts_each_of_the_standard_s_people_once():
    table = {"start": [0, 1, 2], "end": [1, 2, 4], "events": 1, "exposure": 10, "sex": "f"}
    standard = {"start": [0, 2, 3], "end": [2, 3, 4], "rate": [0.1, 0.2, 0.5], "weight": [5, 2, 1]}
    found = smr(table, standard, "start")
    assert_allclose(found[["expected", "rate"]], [[5, 3 / 5 * 1.4 / 8]])


@pytest.mark.parametrize(
    ("kept", "message"),
    [
        (
            "year < 1995",
            "not cover.*'start' runs from 1988 up to 1997.*'year' from 1988 up to 1995",
        ),
        ("age < 90", "not cover.*'age' runs from 40 up to .*from 0 up to 90.*ages="),
        ("year != 1990", "not cover.*gap in 1990 up to 1991"),
        ("sex == 'male'", "no stratum for age 4. and sex='female' year=19"),
        ("not (year == 1990 and age == 70)", "no stratum for age 70.*year=1990"),
    ],
)
def test_rates_that_do_not_cover_the_cohort(cohort, denmark, kept, message):
    with pytest.raises(jp.DataError, match=message):
        smr(tabulated(cohort), denmark.query(kept))


def test_bands_that_do_not_fit_and_columns_that_do_not_match(cohort, denmark):
    standard = SPELLINGS["ends"](banded(denmark))
    for table, rates, message in [
        (tabulated(cohort, [1988, 1992, 1997]), standard, "1988 up to 1992 does not fit"),
        (tabulated(cohort), standard.eval("year_end = year + 4"), "overlapping bands"),
        (tabulated(cohort), denmark.rename(columns={"year": "t"}), "Call that column 'start'"),
        (tabulated(cohort), denmark.assign(year="soon"), "years such as '1990-1994'"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            smr(table, rates)
    with pytest.raises(jp.DataError, match="If the periods are in 'start', name that"):
        smr(table, denmark, ["sex", "age", "year"])


def test_the_other_methods_see_the_bands_too(cohort):
    table = tabulated(cohort, ages=[40, 60, 80, np.inf])
    labels = table["age"].map({40: "40-59", 60: "60-79", 80: "80+"})
    both = table, table.drop(columns="age_end").assign(age=labels)
    options = {**COUNTS, "strata": "age", "by": "sex"}
    one, other = (
        jp.standardize_direct(t, **options, standard="who_2000", ages="40+") for t in both
    )
    assert_allclose(one["estimate"], other["estimate"])
    totals = [table.groupby(name, as_index=False)["events"].sum() for name in ("sex", "age")]
    assert_allclose(
        jp.standardize_model(table, **options, totals=totals)["estimate"],
        jp.standardize_model(both[1], **options)["estimate"],
    )
    with pytest.raises(jp.DataError, match="cuts through the band 60-79"):
        jp.standardize_indirect(table, **options, ages=(40, 65))


def test_inclusive_ends_are_not_taken_for_exclusive_ones():
    table = {"age": [0, 5, 10], "age_end": [4, 9, 14], "events": [1, 2, 3], "exposure": 100}
    standard = {"age": [0, 5, 10], "weight": [1, 1, 2]}
    with pytest.warns(jp.DataWarning, match="'age_end' is not used"):
        found = jp.standardize_direct(table, **COUNTS, strata="age", standard=standard)
    assert_allclose(found["estimate"], 0.0225)
