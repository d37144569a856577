import pytest
from multistate_cases import model, recovery


@pytest.fixture
def spells():
    return recovery()


@pytest.fixture(scope="package")
def fit():
    return model(person="id").fit(recovery())
