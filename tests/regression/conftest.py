import pytest
from regression_cases import simulated

import jaxph as jp


@pytest.fixture
def road():
    return jp.datasets.load("road_deaths").eval("t = year - 1990").eval("female = sex == 'female'")


@pytest.fixture
def data():
    return simulated()
