import os

import pytest


@pytest.fixture(scope="session")
def replicates():
    """Independent replicates of each invariance test. Raise it for a finer and longer check."""
    return int(os.environ.get("LATTRAJ_REPLICATES", 500))
