"""Each safeguard of the error control, with a case whose error misses the truth without it."""

import math

import numpy as np
import pytest
from problems import ROOT, line
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import fpsolver as fp
from fpsolver.pde.refinement import race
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
        pytest.param(410, {}, id="the highest trusted order"),
        pytest.param(332, {}, id="a last change that is small by luck"),
        pytest.param(20, {}, id="changes that swing, and an observable that jumps"),
        pytest.param(45, {"grid": 24}, id="aliasing at a jump"),
        pytest.param(35, {"grid": 12}, id="a fixed grid with no levels under it"),
        pytest.param(95, {"grid": 24}, id="a fixed grid that misses the tolerance"),
        pytest.param(67, {"max_work": 5e8}, id="the error of time in an unresolved result"),
    ],
)
def test_a_case_that_needs(seed, settings):
    _assert_covered(linear.known_problem(seed), **settings)


def _wells(tilt, heat, swirl, horizon, x, y, **more):
    definition, exact = nonlinear.wells(tilt, heat, 1, swirl)
    states = definition["states"]
    states = {"x": states["x"] | {"initial": x}, "y": states["y"] | {"initial": y}, **more}
    return Known("", definition | {"horizon": horizon, "states": states}, exact, 0.05, {"stationary": True})


def test_a_far_well_is_found_and_the_rate_of_exchange_must_settle():
    _assert_covered(_wells(0.004, 0.008, 1, 5, 1, 1))


def test_the_box_holds_the_ways_between_the_wells():
    _assert_covered(_wells(-0.006, 0.01, 2.7, 10, -1, 0))


@pytest.mark.studies
def test_wells_in_three_states_that_have_not_mixed_are_not_taken_for_the_limit():
    z = {"drift": "y - z", "noise": 1, "initial": "normal(0, 0.7)"}
    _assert_covered(_wells(0.015, 0.03, 0, 1, "normal(1, 0.15)", "normal(0, 0.15)", z=z))


@pytest.mark.studies
def test_the_values_of_a_chaotic_flow_may_agree_by_chance(monkeypatch):
    monkeypatch.setattr(race, "_PATH_SHARE", 0)  # or paths would answer
    lorenz = fp.load(ROOT / "validation" / "data" / "textbook" / "lorenz.toml")
    problem = fp.Problem(**lorenz.definition | {"horizon": 1.2})
    result, sampled = fp.evaluate(problem, rtol=0.05), fp.simulate(problem, paths=50_000).observed.mz
    assert result.source == "grid"
    assert abs(result.observed.mz.value - sampled.value) <= result.observed.mz.error + sampled.error


@pytest.mark.parametrize("rtol", [1e-3, 3e-4, 1e-4])
def test_a_slow_error_of_the_phase_does_not_hide_under_a_quick_one_of_the_current(rtol):
    """A search has fitted this control to its grid. The truth is from a tolerance of 1e-5."""
    control = ROOT / "tests" / "data" / "theta-noisy.csv"
    total = fp.evaluate(fp.load("theta", beta=0.5), control, rtol=rtol).cost
    assert abs(total.total - 0.089451) <= total.error


@pytest.mark.parametrize("radius", [0.8, 1.0, 1.3])
def test_the_mass_in_a_disc_does_not_depend_on_where_its_rim_grazes_the_grid(radius):
    states = {name: {"noise": 0.3, "initial": "normal(0, 0.4)"} for name in "xy"}
    problem = fp.Problem(horizon=1, states=states, observe={"disc": f"x^2 + y^2 < {radius}^2"})
    values = [fp.evaluate(problem, grid=(n, n), rtol=0.1).observed.disc.value for n in (45, 48, 51)]
    assert values == pytest.approx([-np.expm1(-2 * radius**2)] * 3, abs=3e-5)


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
