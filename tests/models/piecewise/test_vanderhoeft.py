"""The estimates of appendices B3 and B5 of Vanderhoeft (1985) give its printed tables.

Rows are in the order of `SUBGROUPS`: by education, then religion, then cohort.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from piecewise_cases import any_union, by_cause

import jaxph as jp

LEVELS = {
    "education": ["primary", "secondary", "higher"],
    "religion": ["regular", "irregular", "none", "freethinker"],
    "cohort": ["1948-62", "1938-47"],
}
SUBGROUPS = pd.MultiIndex.from_product(LEVELS.values(), names=LEVELS).to_frame(index=False)
SUBGROUPS = SUBGROUPS.astype({name: pd.CategoricalDtype(v) for name, v in LEVELS.items()})
TERMS = [f"{name}[T.{x}]" for name in ("religion", "education", "cohort") for x in LEVELS[name][1:]]
SHIFTS = {"education": {"higher": 2}, "religion": dict.fromkeys(LEVELS["religion"][1:], -1)}
OPTIONS = {"breaks": range(15, 37), "shift": SHIFTS}


def numbers(text):
    return np.array(text.split(), dtype=float)


B3_TIME = -12.58 + numbers(
    "0 .5967 6.138 7.364 8.760 10.06 10.95 11.60 12.07 12.39 12.38 12.27 "
    "12.45 12.26 11.87 11.69 11.15 11.85 11.10 11.60 11.85 10.94 3.931 3.680"
)
B3_EFFECTS = numbers("-.02609 .1104 -.02834 -.4793 -.5554 -.4100")
B5_TIME = -11.26 + numbers(
    "0 .1649 4.785 6.018 7.414 8.718 9.602 10.25 10.72 11.05 11.03 10.92 "
    "11.10 10.91 10.53 10.35 9.803 10.50 9.761 10.27 10.52 9.598 3.847 3.456"
)
B5_MARRIAGE = numbers("-.08399 -.08734 -.3443 -.4675 -.6169 -.3571")
B5_DIFFERENCE = numbers("2.995 4.212 4.554 -.1125 .6805 -.9150")


@pytest.fixture(scope="module")
def b3():
    params = dict(zip(TERMS, B3_EFFECTS, strict=True))
    return any_union(**OPTIONS).from_params(params, SUBGROUPS, log_baseline=B3_TIME)


@pytest.fixture(scope="module")
def b5():
    params = {"cohabitation:Intercept": -5.551}
    for term, first, more in zip(TERMS, B5_MARRIAGE, B5_DIFFERENCE, strict=True):
        params |= {f"marriage:{term}": first, f"cohabitation:{term}": first + more}
    model = by_cause(baseline="proportional", **OPTIONS)
    return model.from_params(params, SUBGROUPS, log_baseline=B5_TIME)


# q in the years that end at 16, 18, 21, 26, 31 and 36, then F at those ages.
A6 = {
    0: ".0016 .0217 .3129 .5844 .3824 .0002 .0016 .0285 .4937 .9893 .9990 .9997",
    1: ".0011 .0144 .2205 .4416 .2737 .0001 .0011 .0190 .3635 .9508 .9897 .9956",
    2: ".0053 .0754 .4429 .5071 .1989 .0001 .0053 .0997 .7125 .9941 .9990 .9996",
    4: ".0060 .0859 .4886 .5555 .2245 .0002 .0060 .1134 .7604 .9972 .9996 .9999",
    9: ".0007 .0090 .1429 .3029 .1797 .0001 .0007 .0118 .2440 .8451 .9410 .9651",
    15: ".0022 .0316 .2133 .2518 .0869 .0001 .0022 .0422 .4002 .8778 .9417 .9617",
    16: ".0000 .0009 .0451 .3749 .2099 .2416 .0000 .0009 .0609 .8135 .9710 .9897",
    19: ".0000 .0020 .0701 .2382 .0850 .0694 .0000 .0026 .1071 .7428 .9072 .9517",
    20: ".0000 .0035 .1180 .3750 .1422 .1169 .0000 .0045 .1777 .9042 .9835 .9947",
    23: ".0000 .0020 .0700 .2378 .0848 .0693 .0000 .0026 .1069 .7421 .9067 .9514",
}


def test_a6_probabilities(b3):
    table = b3.life_table(SUBGROUPS).query("end in (16, 18, 21, 26, 31, 36)")
    for row, printed in A6.items():
        found = table.loc[table["row"] == row, ["q", "incidence"]].to_numpy().T.ravel()
        assert_allclose(found, numbers(printed), atol=1e-4)


def test_a7_deciles_and_medians(b3):
    printed = numbers(
        "18.9 21.0 19.2 21.6 18.0 20.1 18.3 20.6 17.8 19.8 18.2 20.4 18.0 20.1 18.3 20.6 "
        "19.3 21.7 19.7 22.4 18.3 20.8 18.7 21.4 18.2 20.5 18.6 21.2 18.3 20.8 18.7 21.4 "
        "21.4 23.8 21.8 24.5 20.4 22.9 20.8 23.6 20.3 22.7 20.7 23.3 20.4 22.9 20.8 23.6"
    )
    assert_allclose(b3.quantile(SUBGROUPS, [0.1, 0.5], ever=True)["estimate"], printed, atol=0.1)


@pytest.fixture(scope="module")
def risks(b5):
    return b5.relative_risks(SUBGROUPS).groupby("measure")["estimate"].apply(np.array)


def assert_printed(found, text):
    """To the last printed digit, and the rounding of the printed logarithms."""
    assert_allclose(found, numbers(text), atol=5.1e-5, rtol=1e-3)


def test_a11_lambda(risks):
    assert_printed(
        risks["lambda"],
        "1 .0039 .6997 .0011 .9194 .0713 .6433 .0200 .9164 .2403 .6412 .0673 .7087 .2615 .4959 "
        ".0733 .6266 .0022 .4384 .0006 .5761 .0399 .4031 .0112 .5742 .1345 .4017 .0377 .4441 "
        ".1464 .3107 .0410 .5396 .0041 .3776 .0012 .4961 .0760 .3472 .0213 .4945 .2561 .3460 "
        ".0718 .3824 .2786 .2676 .0781",
    )


def test_a12_gamma_and_theta(risks):
    assert_printed(
        risks["gamma"][1::2],
        ".0039 .0016 .0776 .0311 .2622 .1050 .3689 .1478 .0035 .0014 .0693 .0278 "
        ".2343 .0938 .3297 .1320 .0077 .0031 .1532 .0614 .5178 .2074 .7286 .2918",
    )
    assert_printed(
        risks["theta"][::2],
        ".9961 .9984 .9280 .9699 .7923 .9050 .7305 .8712 .9965 .9986 .9351 .9730 "
        ".8102 .9142 .7520 .8833 .9924 .9969 .8671 .9422 .6589 .8283 .5785 .7741",
    )


def test_a13_tau_a15_omega_and_the_corrected_a14(risks):
    ends = "1 1 .6997 .2802 1 1 .6997 .2802 .9967 3.369 .6974 .9441 .7708 3.666 .5394 1.027"
    middle = ".6266 .5599 .4384 .1569 " * 2 + ".6245 1.886 .4369 .5286 .4830 2.053 .3379 .5752"
    assert_printed(risks["tau"], f"{ends} {middle} {ends}")
    assert_printed(risks["omega"][::2], "1 .9194 .5396 .4961")
    assert_printed(risks["beta"][4], "1.168")


def test_a17_quantiles_by_cause(b5):
    marriage = numbers(
        "19.0 21.1 19.2 21.6 18.0 20.2 18.3 20.7 18.1 20.2 18.3 20.7 18.2 20.5 18.5 21.1 "
        "19.3 21.7 19.7 22.3 18.4 20.9 18.8 21.5 18.4 20.9 18.8 21.5 18.7 21.3 19.0 21.9 "
        "21.4 24.0 21.8 24.6 20.5 23.1 20.9 23.7 20.5 23.1 20.9 23.7 20.8 23.6 21.1 24.1"
    )
    cohabitation = numbers(
        "21.2 25.5 21.2 25.5 19.9 23.8 20.1 24.3 19.2 22.3 19.9 23.9 19.1 22.2 19.9 23.8 "
        "21.2 25.5 21.2 25.5 20.1 24.1 20.2 24.4 19.6 23.2 20.1 24.1 19.5 23.0 20.0 24.1 "
        "23.2 27.3 23.2 27.4 21.9 25.8 22.1 26.3 21.2 24.2 21.9 25.8 21.1 24.1 21.9 25.7"
    )
    found = b5.quantile(SUBGROUPS, [0.1, 0.5], kind="net", ever=True)["estimate"]
    assert_allclose(found, np.column_stack([marriage, cohabitation]).ravel(), atol=0.1)


def test_relative_risks_have_the_errors_of_the_delta_method(unions):
    fit = by_cause("cohort", baseline="proportional").fit(unions)
    table = fit.relative_risks({"cohort": ["1938-47", "1948-62"]}).query("row == 1")
    found = table.query("cause == 'cohabitation'").set_index("measure")["std_error"]
    terms = [
        "cohabitation:Intercept",
        "cohabitation:cohort[T.1948-62]",
        "marriage:cohort[T.1948-62]",
    ]
    signs = np.array([1, 1, -1])
    gamma, error = (
        np.exp(signs @ fit.params[terms]),
        np.sqrt(signs @ fit.cov.loc[terms, terms] @ signs),
    )
    assert found["gamma"] == pytest.approx(gamma * error)
    assert found["theta"] == pytest.approx(gamma / (1 + gamma) ** 2 * error)
    assert found["tau"] == pytest.approx(np.exp(fit.params[terms[1]]) * fit.std_errors[terms[1]])
    assert set(by_cause("cohort").fit(unions).relative_risks(unions[:1])["measure"]) == {"tau"}


def test_given_parameters_with_their_covariance_predict_like_the_fit(causes, mgus, tmp_path):
    given = causes.model.from_params(
        causes.params, mgus[["age", "sex"]], causes=["death", "progression"], cov=causes.cov
    )
    given.save(tmp_path / "given.json")
    for fit in (given, jp.load(tmp_path / "given.json")):
        pd.testing.assert_frame_equal(*(f.predict(mgus[:2], "incidence") for f in (fit, causes)))
    assert given.loglik is None
    assert "given, not fitted" in str(given)


@pytest.mark.parametrize(
    ("params", "baseline", "message"),
    [
        ({"cohort[T.1938-74]": 1}, B3_TIME, r"Did you mean 'cohort\[T.1938-47\]'"),
        ({}, B3_TIME, "params lacks"),
        ({"cohort[T.1938-47]": 1}, B3_TIME[1:], r"24 values, from 'baseline\(13, 14\]'"),
        ({"cohort[T.1938-47]": 1}, None, "Give log_baseline"),
    ],
)
def test_wrong_parameters_are_refused(params, baseline, message):
    with pytest.raises(jp.DataError, match=message):
        any_union("cohort", **OPTIONS).from_params(params, SUBGROUPS, log_baseline=baseline)


def test_given_parameters_are_not_misread():
    model = jp.PiecewiseExponential("Surv(t, d) ~ center(x)", breaks=[0, 1, 2, 3], strata="g")
    rows, params = {"x": [1, 2], "g": ["a", "b"]}, {"center(x)": 0.1}
    with pytest.raises(jp.DataError, match=r"shape must be \(2, 3\)"):
        model.from_params(params, rows, log_baseline=np.zeros((3, 2)))
    with pytest.warns(jp.DataWarning, match="centre from the rows given"):
        model.from_params(params, rows, log_baseline=np.zeros((2, 3)))
