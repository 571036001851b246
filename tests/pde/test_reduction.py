"""States that follow an ODE, and so take no axis."""

import math

import numpy as np
import pytest
from problems import CIRCLE
from scipy.integrate import solve_ivp
from scipy.stats import norm

import fpsolver as fp
from fpsolver.core.readings import cost_alone
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing

CONTROL = np.array([1.0, -0.5, 2.0, 0.3])
TRAPPED = {"drift": "lam - x", "noise": "sqrt(2)", "initial": "normal(0, 1)"}


def _trap(lam, x=TRAPPED, **keys):
    """A particle in a trap at lam. That comes first, so that the number of the other state changes."""
    controls = {"names": ["r"], "intervals": len(CONTROL), "bounds": [-10, 10]}
    return fp.Problem(horizon=1, states={"lam": {"initial": 0, **lam}, "x": x}, controls=controls, **keys)


def _moments(drift, times):
    """Return lam and the mean of x. The variance of x stays one."""

    def slopes(t, y):
        return drift(y[0], CONTROL[min(int(4 * t), 3)], t), y[0] - y[1]

    return solve_ivp(slopes, (0, 1), [0.0, 0.0], "DOP853", times, rtol=1e-13, atol=1e-14).y


def test_readings_of_both_states_match_the_moment_equations():
    observe = {"lam": "lam", "lag": "(x - lam)^2", "ahead": "x > lam", "spread": "var(lam)"}
    problem = _trap({"drift": "r - sin(3*lam) + cos(5*t)"}, observe=observe)
    result = fp.evaluate(problem, CONTROL, times=[0.4, 1], rtol=1e-7, atol=1e-9)
    lam, mean = _moments(lambda lam, r, t: r - math.sin(3 * lam) + math.cos(5 * t), [0.4, 1])
    exact = {"lam": lam, "lag": 1 + (lam - mean) ** 2, "ahead": norm.cdf(mean - lam), "spread": 0 * lam}
    assert result.status == "converged" and list(result.grid) == ["x"]
    for name, values in exact.items():
        for entry, value in zip(result.observed[name].over_time, values, strict=True):
            assert abs(entry["value"] - value) <= entry["error"] + 1e-11, name


@computing()
def test_the_gradient_passes_through_the_ode():
    states = {
        "x": {"drift": "a*b - x^3", "noise": "1 + b^2", "initial": 0},
        "a": {"drift": "b - a^3", "initial": 0.5},
        "b": {"drift": "r*cos(t) - a", "initial": 0},
    }
    cost = {"terminal": "(x > a) + cos(x - b) + E(a)*var(x)", "running": "r*a + b*x^2"}
    problem = fp.Problem(horizon=1, states=states, controls={"names": ["r"], "intervals": 4}, cost=cost)
    analysis = Transient.of_fewest_axes(
        system_of(problem).with_vector(CONTROL), Target(1e-4, 0, "high-order")
    )
    system = analysis.system
    propagator = Propagator(system, next(iter(analysis.geometries())).grid())

    def total(vector):
        return propagator.differentiate(system.inputs.with_vector(vector), cost_alone)[0].sum()

    _, gradient = propagator.differentiate(system.inputs, cost_alone)
    differences = [(total(CONTROL + step) - total(CONTROL - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert len(system.states) == 1 and gradient == pytest.approx(differences, rel=1e-5)


def test_the_least_work_to_move_a_trap_is_that_of_a_quadratic_form(tmp_path):
    problem = _trap({"drift": "r"}, cost={"running": "r*(lam - x)"}, constraints={"end": "E(lam) == 1"})
    h = 1 / 4
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    work = np.where(lags, (math.cosh(h) - 1) * np.exp(-h * lags), h + math.expm1(-h))
    least = 1 / (h**2 * np.linalg.inv(work).sum())
    result = fp.solve(problem, out=tmp_path)
    assert result.status == "converged"
    assert abs(result.cost.total - least) <= result.cost.error + result.optimality_gap
    fields = fp.load_run(tmp_path).fields
    assert list(fields.axes) == ["x"] and fields.resolved
    assert fields.trajectories["lam"][[0, -1]] == pytest.approx([0, 1], abs=1e-4)
    assert "Course of lam" in [axes.get_title() for axes in result.plot().axes]


@pytest.mark.parametrize("reset", [{}, {"reset": {"x": 0}}], ids=["absorbed", "reset"])
def test_exits_count_as_they_do_with_the_course_typed_in(reset):
    x = {"drift": "lam - x", "noise": 1, "initial": 0, "range": ["-inf", 1]}
    x |= {"boundary": ["open", "absorbing"], **reset}
    typed = fp.Problem(horizon=1, states={"x": x | {"drift": "2*t - x"}})
    found = [fp.evaluate(problem).absorbed.x.upper for problem in (_trap({"drift": 2}, x), typed)]
    assert abs(found[0].value - found[1].value) <= found[0].error + found[1].error


@pytest.mark.parametrize(
    ("lam", "drift", "axes"),
    [
        ({"drift": "r", "range": [0, 5], "boundary": "reflecting"}, "lam - x", 1),
        ({"drift": "r", **CIRCLE}, "cos(lam) - x", 1),
        ({"drift": "r", "range": [0, 0.2], "boundary": "reflecting"}, "lam - x", 2),
        ({"drift": "r", **CIRCLE}, "lam - x", 2),
        ({"drift": "r - x"}, "lam - x", 2),
        ({"drift": "r", "initial": "normal(0, 0.1)"}, "lam - x", 2),
        ({"drift": "r"}, "(x < lam) - x", 2),
    ],
    ids=[
        "clear of walls",
        "a phase",
        "meets a wall",
        "a seam",
        "reads x",
        "spread at the start",
        "in a step",
    ],
)
def test_only_a_state_that_stays_a_point_by_itself_loses_its_axis(lam, drift, axes):
    system = system_of(_trap(lam, TRAPPED | {"drift": drift})).with_vector(CONTROL)
    assert len(Transient.of_fewest_axes(system, Target(1e-4, 0, "high-order")).system.states) == axes


def test_a_given_grid_keeps_each_axis():
    result = fp.evaluate(_trap({"drift": "r"}, observe={"mean": "x"}), CONTROL, grid=(24, 24), rtol=0.1)
    assert list(result.grid) == list(result.fields.axes) == ["lam", "x"]
