"""Each safeguard of the error control, with a case whose error misses the truth without it."""

import math

import numpy as np
import pytest
from problems import line
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import fpsolver as fp
from validation.problems import linear, nonlinear
from validation.problems.known import Known

# Some cases starve the solver on purpose. An unresolved result must cover the truth too.
pytestmark = pytest.mark.filterwarnings("ignore::fpsolver.UnresolvedWarning")


def _assert_covered(known, **settings):
    result = fp.evaluate(
        fp.Problem(**known.definition), rtol=known.rtol, atol=known.rtol / 100, **known.settings, **settings
    )
    for truth, value, error in known.compared(result.report):
        assert abs(value - truth) <= error + 1e-11


@pytest.mark.parametrize(
    ("seed", "settings"),
    [
        pytest.param(21, {}, id="the error of the box"),
        pytest.param(12, {}, id="the margin on Richardson's sum"),
        pytest.param(20, {}, id="the highest trusted order, and a coefficient that jumps"),
        pytest.param(45, {"grid": 24}, id="aliasing at a jump"),
        pytest.param(80, {"grid": 24}, id="values that wander"),
        pytest.param(95, {"grid": 24}, id="a fixed grid that misses the tolerance"),
        pytest.param(67, {"max_work": 5e8}, id="the error of time in an unresolved result"),
    ],
)
def test_a_case_that_needs(seed, settings):
    _assert_covered(linear.known_problem(seed), **settings)


@pytest.mark.parametrize(
    ("heat", "swirl", "horizon"),
    [
        pytest.param(0.008, 1, 5, id="the rate of exchange"),
        pytest.param(0.033, 2.5, 1, id="particles that seek other wells"),
        pytest.param(0.008, 2.7, 10, id="the ways between the wells"),
    ],
)
def test_deep_wells_that_need(heat, swirl, horizon):
    definition, exact = nonlinear.wells(heat / 2, heat, 1, swirl)
    _assert_covered(Known("", definition | {"horizon": horizon}, exact, 0.05), stationary=True)


def test_the_error_of_time_counts():
    problem = line({"mean": "x"}, drift="3*cos(6*t) - x*(1 + 3*sin(6*t))", noise=1, initial=1)
    exact = solve_ivp(
        lambda t, m: 3 * np.cos(6 * t) - m * (1 + 3 * np.sin(6 * t)), (0, 1), [1.0], rtol=1e-12, atol=1e-14
    )
    mean = fp.evaluate(problem).observed.mean
    assert abs(mean.value - exact.y[0, -1]) <= mean.error


def test_a_law_within_one_cell_may_lie_on_either_side_of_a_jump():
    problem = line({"past": "x > 0.97"}, drift=1, noise=0.02, initial=0, range=[-5, 5], boundary="periodic")
    past = fp.evaluate(problem, grid=100).observed.past
    assert abs(past.value - ndtr(1.5)) <= past.error < math.inf
