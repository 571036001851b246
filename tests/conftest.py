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
