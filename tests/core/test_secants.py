import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fpsolver.core.secants import Secants


@given(st.integers(0, 1000), st.integers(1, 6))
def test_a_linear_map_takes_one_step_more_than_its_size_even_if_it_expands(seed, size):
    rng = np.random.default_rng(seed)
    rotation, _ = np.linalg.qr(rng.normal(size=(size, size)))
    matrix, fixed = 3 * rotation, rng.normal(size=size)
    secants, x = Secants(size, 16), np.zeros(size)
    for _ in range(size + 1):
        x = x + secants.step(x, matrix @ (x - fixed) + fixed - x)
    assert np.allclose(x, fixed, atol=1e-6)
