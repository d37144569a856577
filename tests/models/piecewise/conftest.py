import pandas as pd
import pytest
from piecewise_cases import BREAKS, MGUS

import jaxph as jp


@pytest.fixture(scope="session")
def unions():
    return jp.datasets.load("first_union_simulated").assign(
        unions=lambda rows: rows["marriage"] + rows["cohabitation"],
        higher=lambda rows: rows["education"] == "higher",
        regular=lambda rows: rows["religion"] == "regular",
    )


@pytest.fixture(scope="session")
def deaths(mgus):
    return MGUS.fit(mgus)


@pytest.fixture(scope="session")
def causes(mgus):
    return jp.CompetingRisks("Surv(months, outcome) ~ age + sex", breaks=BREAKS).fit(mgus)


@pytest.fixture
def man():
    return pd.DataFrame({"age": [70], "sex": ["male"]})
