import numpy as np
import pytest
from problems import KINDS, line, random_control

import fpsolver as fp
from fpsolver.control.paper.increment import INTEGRAL_ORDER, integral
from fpsolver.runtime.threads import computing


def _forward_cost(on, control):
    return on.cost_and_gradient(control)[0]


def _mismatch(problem, seed, **settings):
    reference, target = random_control(problem, seed, 0.7), random_control(problem, seed + 100, 0.7)
    found = fp.increment(problem, reference, target, **settings)
    on = found.discretisation
    assert abs(found.total) > 1e-3 and found.per_interval.shape == (len(target),)
    return abs(found.total - (_forward_cost(on, target) - _forward_cost(on, reference)))


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_difference_of_two_forward_solves_for_theta(seed):
    assert _mismatch(fp.load("theta", p=1 + seed % 2), seed, rtol=1e-2) < 1e-11


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_exact_for_each_kind_of_model(kind):
    assert _mismatch(KINDS[kind](), 0, rtol=1e-2) < 1e-11


def test_it_is_exact_for_the_positive_scheme():
    assert _mismatch(KINDS["reflecting"](), 0, rtol=1e-2, scheme="positive") < 1e-11


@pytest.mark.parametrize("kind", ["circle", "control in noise", "law cost"])
def test_the_integral_form_converges_to_it(kind):
    problem = KINDS[kind]()
    pair = random_control(problem, 1), random_control(problem, 2)
    # Time steps so short that only the quadrature is left to err.
    on = fp.discretise(problem, pair[0], time_factor=32)
    exact = on.cost(pair[1]) - on.cost(pair[0])
    with computing():
        errors = np.abs(
            [
                integral(on._intervals(np.zeros((12 * panels, 1))), *pair).sum() - exact
                for panels in (4, 8, 16)
            ]
        )
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(INTEGRAL_ORDER, abs=0.3)
    found = fp.increment(problem, *pair, form="integral")
    truth = fp.increment(problem, *pair, rtol=1e-8, atol=0)
    assert abs(found.total - truth.total) <= found.error + truth.error < 1e-3


def test_its_error_covers_the_closed_form_for_laws_far_apart():
    problem = line(
        drift="u", noise=1, initial=0, controls={"names": ["u"], "intervals": 2}, cost={"terminal": "x^2"}
    )
    found = fp.increment(problem, [[-8], [-8]], [[20], [20], [20]])
    assert abs(found.total - (400 - 64)) <= found.error < 0.1
    assert float(found) == found.per_interval.sum()
