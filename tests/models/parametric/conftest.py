"""Fits that the tests share. Most use one of a few laws, since each new one must be compiled."""

import pytest
from law_formulas import TABLE

import jaxph as jp


@pytest.fixture(scope="session")
def mgus():
    data = jp.datasets.load("mgus")
    return data.assign(male=(data["sex"] == "male") * 1)


@pytest.fixture(scope="session")
def weibull():
    return jp.Parametric("Surv(followup, death) ~ age + male")


@pytest.fixture(scope="session")
def records(weibull, mgus):
    return weibull.fit(mgus)


@pytest.fixture(scope="session")
def denmark():
    return jp.datasets.load("denmark")


@pytest.fixture(scope="session")
def old_men(denmark):
    return denmark.query("sex == 'male' and age >= 70").reset_index(drop=True)


@pytest.fixture(scope="session")
def gompertz():
    return jp.Parametric(TABLE, transform="gompertz", period="year")


@pytest.fixture(scope="session")
def counts(gompertz, old_men):
    return gompertz.fit(old_men)


@pytest.fixture(scope="session")
def least_q(old_men):
    return jp.Parametric(TABLE, transform="gompertz", criterion="q", period="year").fit(old_men)


@pytest.fixture(scope="session")
def danish_laws(denmark):
    options = {"infant": True, "criterion": "q", "period": "year", "by": "sex"}
    return jp.compare_laws(TABLE, denmark.query("age < 85"), **options)
