"""Figures printed by Berry and Harrison, Shah, and Ghilagaber and Hedlin, and values from R."""

import numpy as np
import pandas as pd
import pytest
from berry_harrison import montana_standard_rates
from numpy.testing import assert_allclose
from support import FROM_R, REFERENCE, external

import jaxph as jp

COUNTS = {"events": "deaths", "exposure": "person_years"}
BY_AGE = COUNTS | {"strata": "age"}
LIMITS = ["lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")


def printed(actual, expected, decimals):
    assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=0.5 * 10.0**-decimals)


def test_all_99_limit_factors():
    table = pd.read_csv(REFERENCE / "poisson_limit_factors.csv").assign(age="0+")
    assert len(table) == 99
    table = table.assign(person_years=table["deaths"], row=table.index)
    crude = jp.rates(table, **COUNTS, by="row")
    direct = jp.standardize_direct(table, **BY_AGE, standard="pooled", by="row", method="factors")
    for result in (crude, direct, jp.standardize_indirect(table, **BY_AGE, by="row")):
        printed(result[LIMITS], table[LIMITS], 5)


@pytest.mark.parametrize("town", ["Alton", "Newton"])
def test_two_towns_against_r(towns, state, town):
    r = FROM_R["two_towns"][town]
    direct = jp.standardize_direct(towns, **BY_AGE, standard=state, by="town").set_index("town")
    assert_allclose(
        direct.loc[[town], ["estimate", "std_error", *LIMITS, "cmf", "cmf_std_error"]],
        [[r["dsr"], r["se"], *r["gamma_interval"], r["cmf"], r["se_cmf"]]],
        rtol=1e-9,
    )
    # Equation 17, with the standard error that the guide's own equation 6 gives.
    factor = np.exp(1.959963985 * r["se_cmf"] / r["cmf"])
    assert_allclose(
        direct.loc[[town], ["cmf_lower", "cmf_upper"]], [[r["cmf"] / factor, r["cmf"] * factor]]
    )
    indirect = jp.standardize_indirect(towns, **BY_AGE, standard=state, by="town").set_index("town")
    assert_allclose(
        indirect.loc[[town], ["expected", "estimate", *LIMITS]],
        [[r["expected"], r["smr"], *r["smr_exact"]]],
        rtol=1e-9,
    )


def test_two_towns_in_the_guide(towns, state):
    common = BY_AGE | {"standard": state, "by": "town", "per": 1000}
    direct = jp.standardize_direct(towns, **common, method="factors", reference="Alton")
    printed(direct[["crude", "estimate"]], [[11.8, 9.4], [9.8, 10.7]], 1)
    printed(direct[LIMITS], [[8.7, 10.1], [9.6, 11.8]], 1)
    printed(direct[["cmf", "ratio"]], [[0.94, 1], [1.07, 1.14]], 2)
    indirect = jp.standardize_indirect(towns, **common, method="log")
    printed(indirect[["estimate", *LIMITS]], [[0.96, 0.90, 1.02], [1.09, 1.00, 1.19]], 2)
    printed(indirect["std_error"], [0.032, 0.048], 3)
    # The guide multiplies by the state's crude rate rounded to 10.0 per 1,000.
    rounded = indirect[["rate", "rate_lower", "rate_upper"]] * 0.0100 / (38460 / 3839648)
    printed(rounded, [[9.6, 9.0, 10.2], [10.9, 10.0, 11.9]], 1)


@pytest.mark.parametrize(("oldest", "cmf", "smr"), [(1, 1.24, 0.91), (0, 0.78, 0.87)])
def test_table_2_2_one_death_moves_the_cmf(oldest, cmf, smr):
    ages = ["45-64", "65-84", "85+"]
    cohort = {"age": ages, "deaths": [10, 9, oldest], "person_years": [10000, 3000, 1]}
    standard = {"age": ages, "deaths": [140, 290, 30], "person_years": [150000, 70000, 210]}
    with pytest.warns(jp.DataWarning, match=r"under 30.*age 85\+"):
        printed(jp.standardize_direct(cohort, **BY_AGE, standard=standard)["cmf"], cmf, 2)
    indirect = jp.standardize_indirect(cohort, **BY_AGE, standard=standard)
    printed(indirect[["expected", "estimate"]], [[21.90, smr]], 2)


def test_sweden_and_panama(nations):
    crude = jp.rates(nations, **COUNTS, by="nation")
    printed(
        crude[["estimate", "std_error", *LIMITS]],
        [
            [0.0098126, 0.0000362, 0.0097418, 0.0098837],
            [0.0072381, 0.0000821, 0.0070782, 0.0074008],
        ],
        7,
    )
    logged = jp.rates(nations, **COUNTS, by="nation", per=1000, method="log")
    printed(logged[LIMITS], [[9.742, 9.884], [7.079, 7.401]], 3)
    standard = {"age": ["0-29", "30-59", "60+"], "weight": [0.35, 0.35, 0.30]}
    direct = jp.standardize_direct(nations, **BY_AGE, standard=standard, by="nation")
    printed(direct["estimate"], [0.015346, 0.016141], 6)
    scored = nations.assign(panama=nations["nation"] == "Panama")
    test = jp.trend_test(scored, **COUNTS, score="panama", method="unequal_rates")
    printed(test["statistic"], 656.62, 2)


def test_trend_in_proportions():
    cases = np.array([12, 24, 36, 60, 72, 60, 96, 108])
    data = {"cases": cases, "n": np.add(cases, [108, 156, 108, 120, 84, 36, 24, 12])}
    data |= {"age": range(1, 9), "mixed": [6, 5, 2, 1, 8, 7, 4, 3]}
    three = ["pearson", "cochran_armitage", "departure"]
    tests = jp.trend_test(data, events="cases", trials="n", score="age").set_index("test")
    printed(tests.loc[three, "statistic"], [336.238, 328.022, 8.216], 3)
    assert tests.loc[three, "df"].tolist() == [7, 1, 6]
    printed(tests.loc["departure", "p_value"], 0.2227, 4)
    printed(tests.loc["cochran_armitage", ["slope", "std_error"]], [0.12173, 0.00672], 5)
    printed(tests.loc["mantel_haenszel", "statistic"], 327.73, 2)
    tests = jp.trend_test(data, events="cases", trials="n", score="mixed").set_index("test")
    printed(tests.loc[three, "statistic"], [336.238, 0.017, 336.221], 3)
    printed(tests.loc["cochran_armitage", ["slope", "std_error"]], [-0.00081, 0.00626], 5)


def test_trend_in_rates():
    data = {"deaths": [12, 24, 36, 60, 72, 60, 96, 108], "person_years": [1000] * 8}
    data |= {"year": range(1980, 1988), "mixed": [6, 5, 2, 1, 8, 7, 4, 3]}
    printed(jp.trend_test(data, **COUNTS, score="year", method="score")["statistic"], 126.73, 2)
    mixed = jp.trend_test(data, **COUNTS, score="mixed", method="score")
    printed(mixed["statistic"], 2.48, 2)
    printed(mixed["p_value"], 0.116, 3)
    logged = jp.rates(data, **COUNTS, by="year", per=1000, method="log")
    printed(logged[LIMITS].iloc[[0, -1]], [[6.815, 21.130], [89.437, 130.416]], 3)


def test_montana():
    data = pd.read_csv(external("montana.csv")).query("hire == 'before 1925'")
    common = COUNTS | {"strata": ["age", "period"], "by": "arsenic"}
    result = jp.standardize_indirect(data, **common, standard=montana_standard_rates())
    result = result.set_index("arsenic").loc[["<1", "1-4", "5-14", "15+"]]
    assert result["events"].tolist() == [51, 17, 13, 34]
    printed(100 * result["estimate"], [237.5, 577.1, 471.7, 765.0], 1)


def test_german_men():
    men = jp.datasets.load("german_men")
    common = BY_AGE | {"by": "status"}  # Sorted, the married come first.
    hoem = jp.standardize_model(men, **common)
    printed(hoem["estimate"], [0.666, 1.228], 3)
    printed(hoem["deviance"], 1.047, 3)
    assert hoem["df_resid"].tolist() == [7, 7]
    assert not hoem.attrs["notes"]
    printed(jp.standardize_model(men, **common, constraint="sum")["estimate"], [0.737, 1.357], 3)
    printed(jp.standardize_model(men, **common, constraint="first")["estimate"], [1, 1.843], 3)
    married = jp.standardize_model(men, **common, constraint="last").iloc[0]
    r = FROM_R["german_men"]
    assert_allclose(np.log(married["estimate"]), r["coef"]["married"], rtol=1e-8)
    assert_allclose(married["std_error"] / married["estimate"], r["se"]["married"], rtol=1e-6)
    printed(jp.standardize_indirect(men, **common)["estimate"], [0.709, 1.179], 3)
    direct = jp.standardize_direct(men, **common, standard="pooled", reference="married")
    printed(direct["ratio"], [1, 1.81], 2)
    printed(jp.rates(men, **COUNTS, by="status", reference="married")["ratio"], [1, 1.72], 2)


def test_ghana_and_kenya():
    def logs(**arguments):
        result = jp.standardize_model(
            data, events="deaths", exposure="months", constraint="last", **arguments
        )
        return np.c_[np.log(result["estimate"]), result["std_error"] / result["estimate"]]

    data = jp.datasets.load("ghana_kenya")
    with pytest.warns(jp.DataWarning, match=r"not proportional \(deviance 357.7 on 3 df"):
        printed(logs(strata="age_start", by="country"), [[-0.1772, 0.0254], [0, 0]], 4)
    printed(logs(strata="age_start", by="country", effects="strata")[-1], [-4.0423, 0.0275], 4)
    ages = [[0.8071, 0.0309], [-0.7768, 0.0457], [-0.2342, 0.0389], [0, 0]]
    printed(logs(strata="country", by="age_start"), ages, 4)
