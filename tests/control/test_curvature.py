from statistics import geometric_mean

import numpy as np
import pytest

from fpsolver.control import curvature
from fpsolver.control.curvature import Curvature


def _dense_step(pairs, gradient, free):
    """By the textbook update of the whole inverse Hessian."""
    pairs = [(s[free], y[free]) for s, y in pairs if s[free] @ y[free] > 0]
    unit = np.eye(free.sum())
    inverse = unit * geometric_mean((s @ s) / (s @ y) for s, y in pairs[-8:])
    for s, y in pairs:
        projection = unit - np.outer(s, y) / (s @ y)
        inverse = projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
    return -inverse @ gradient[free]


@pytest.mark.parametrize("seed", range(5))
def test_the_step_is_that_of_dense_bfgs_as_pairs_and_bounds_come_and_go(seed, monkeypatch):
    monkeypatch.setattr(curvature, "_MOST_PAIRS", 12)
    rng, size = np.random.default_rng(seed), 20
    root = rng.standard_normal((size, size))
    hessian, learner, pairs, free = root @ root.T + np.eye(size), Curvature(1.0), [], np.ones(size, bool)
    for count in range(60):
        if count == 40:
            learner.clear()
            pairs.clear()
        for step in rng.standard_normal((rng.integers(1, 3), size)):
            learner.learn(step, hessian @ step)
            pairs.append((step, hessian @ step))
        free = rng.random(size) < 0.8 if rng.random() < 0.3 else free
        direction, _ = learner.newton(gradient := rng.standard_normal(size), free)
        assert direction[free] == pytest.approx(_dense_step(pairs[-12:], gradient, free), abs=1e-9)
        assert not direction[~free].any()


def test_distrusted_pairs_guide_the_step_but_not_the_gap():
    learner, free, gradient = Curvature(1.0), np.ones(2, bool), np.array([1.0, 0.0])
    learner.learn(gradient, 100 * gradient)
    direction, gap = learner.newton(gradient, free)
    learner.distrust()
    assert gap == pytest.approx(1 / 200)
    assert learner.newton(gradient, free) == (pytest.approx(direction), pytest.approx(1 / 2))
