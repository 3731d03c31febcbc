import pytest

from tests.forecast.world import World


@pytest.fixture(scope="session")
def world():
    return World()


@pytest.fixture(scope="session")
def undamped():
    return World(damped=False)
