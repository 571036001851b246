from statistics import geometric_mean

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from fpsolver.control import curvature
from fpsolver.control.box_step import box_step
from fpsolver.control.curvature import Curvature

SIZE = 20


def _dense_inverse(pairs):
    """By the textbook update of the whole inverse Hessian."""
    unit = np.eye(SIZE)
    inverse = unit * geometric_mean((s @ s) / (s @ y) for s, y in pairs[-8:])
    for s, y in pairs:
        projection = unit - np.outer(s, y) / (s @ y)
        inverse = projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
    return inverse


def _taught(rng, learner, count):
    root = rng.standard_normal((SIZE, SIZE))
    pairs = [(step, (root @ root.T + np.eye(SIZE)) @ step) for step in rng.standard_normal((count, SIZE))]
    for pair in pairs:
        learner.learn(*pair)
    return pairs


@pytest.mark.parametrize("seed", range(3))
def test_the_model_is_that_of_dense_bfgs_as_pairs_come_and_go(seed, monkeypatch):
    monkeypatch.setattr(curvature, "_MOST_PAIRS", 12)
    rng, learner, pairs = np.random.default_rng(seed), Curvature(1.0), []
    for count in range(30):
        if count == 20:
            learner.clear()
            pairs.clear()
        pairs += _taught(rng, learner, rng.integers(1, 3))
        model, dense = learner.likely(SIZE, 1.0), _dense_inverse(pairs[-12:])
        gradient, chosen = rng.standard_normal(SIZE), rng.permutation(SIZE) <= rng.integers(SIZE)
        assert model.times(gradient) == pytest.approx(dense @ gradient, abs=1e-9)
        assert model.gain(gradient) == pytest.approx(gradient @ dense @ gradient / 2)
        assert dense[chosen][:, chosen] @ model.solve_on(chosen, gradient[chosen]) == pytest.approx(
            gradient[chosen]
        )


@pytest.mark.parametrize("seed", range(10))
def test_the_step_within_bounds_is_that_of_bounded_least_squares(seed):
    rng, learner = np.random.default_rng(seed), Curvature(1.0)
    root = np.linalg.cholesky(np.linalg.inv(_dense_inverse(_taught(rng, learner, 1 + seed))))
    gradient = 10 * rng.standard_normal(SIZE)
    below, above = -rng.choice([0, 0.1, np.inf], SIZE), rng.choice([0.05, 0.3, np.inf], SIZE)
    least = lsq_linear(root.T, -np.linalg.solve(root, gradient), (below, above), "bvls", tol=1e-14).x
    step, pushes = box_step(learner.likely(SIZE, 1.0), gradient, below, above)
    assert step == pytest.approx(least, abs=1e-9)
    assert pushes == pytest.approx(gradient + root @ root.T @ least, abs=1e-7)


def test_distrusted_pairs_guide_the_step_but_not_the_gap():
    learner, gradient = Curvature(1.0), np.array([1.0, 0.0])
    learner.learn(gradient, 100 * gradient)
    assert learner.wary(2).gain(gradient) == pytest.approx(1 / 200)
    learner.distrust()
    assert learner.likely(2, 1.0).times(gradient) == pytest.approx(gradient / 100)
    assert learner.wary(2).gain(gradient) == pytest.approx(1 / 2)
