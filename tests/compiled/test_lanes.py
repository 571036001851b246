import numba
import numpy as np
import pytest
from llvmlite import ir

from fpsolver.compiled import lanes


def _lopsided(i, w, a, b):
    """Gives each offset a weight of its own, so that no symmetry can hide a wrong shift."""
    plain, product = a.around(i), i.around(lambda j: abs(a[j]) * b[j])
    total = w[2][0] * plain[0].times_sign_of(b[i]) - w[1][0] * product[0]
    for k in range(1, 5):
        total += w[0][k] * (plain[k] + product[-k]) + w[1][k] * plain[-k] - w[2][k] * product[k]
    return total


@pytest.mark.parametrize("width", [4, 8])
def test_a_stencil_matches_numpy_for_any_run_and_register(monkeypatch, width):
    monkeypatch.setattr(lanes, "_WIDTH", width)
    monkeypatch.setattr(lanes, "_VECTOR", ir.VectorType(ir.DoubleType(), width))
    loop = lanes.stencil(_lopsided)
    call = numba.njit(lambda target, fields, run, weights: loop(target, fields, run, weights))
    rng = np.random.default_rng(0)
    for _ in range(60):
        (out, base, a, b), w = rng.normal(size=(4, 1024)), rng.normal(size=(3, 5))
        b[::5] = 0
        begin, stride = 8 * int(rng.integers(32, 40)), int(rng.choice([1, 8, 24, 64]))
        end = begin + 8 * int(rng.integers(0, 40))
        i, product, expected = np.arange(begin, end), abs(a) * b, out.copy()
        term = w[2, 0] * a[i] * np.sign(b[i]) - w[1, 0] * product[i]
        for k in range(1, 5):
            above, below = i + k * stride, i - k * stride
            term += w[0, k] * (a[above] + product[below]) + w[1, k] * a[below] - w[2, k] * product[above]
        expected[i] = 0.3 * base[i] + 0.7 * term

        target, fields = (out.ctypes.data, base.ctypes.data, 0.3), (a.ctypes.data, b.ctypes.data)
        call(target, fields, (begin, end, stride, 0.7), w.ctypes.data)
        np.testing.assert_allclose(out, expected, rtol=0, atol=1e-13)
