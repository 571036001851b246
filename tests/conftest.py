import gc

import hypothesis
import pytest
from problems import steered

import fpsolver as fp

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def solved():
    return fp.solve(steered())


@pytest.fixture(scope="session", autouse=True)
def _few_collections():
    """Each full collection would walk through all that SymPy, Numba and the tests have imported."""
    gc.freeze()
    gc.set_threshold(100_000)
