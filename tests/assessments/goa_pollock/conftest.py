import pytest

from assessments import goa_pollock


@pytest.fixture(scope="session")
def simulated():
    return goa_pollock.synthetic()


@pytest.fixture(scope="session")
def data(simulated):
    return simulated[0]
