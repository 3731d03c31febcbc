import pytest

from tests.forecast.world import World


@pytest.fixture(scope="session")
def world():
    return World()


@pytest.fixture(scope="session")
def undamped():
    return World(damped=False)


@pytest.fixture(scope="session")
def reverting():
    return World(damped=False, rate=0.25)
