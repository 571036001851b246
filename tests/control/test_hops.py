"""Costs with more optima than there are starts."""

import numpy as np
import pytest
from problems import pushed

import fpsolver as fp
from fpsolver.control import hops

WALL = {"range": ["-inf", 1], "boundary": "absorbing", "initial": "normal(0, 0.125)"}


def _problem(horizon, state, intervals, bounds, **cost):
    controls = {"names": ["u"], "intervals": intervals, "bounds": bounds}
    return fp.Problem(horizon=horizon, states={"x": state}, controls=controls, cost=cost)


def _assert_no_dearer(result, known):
    assert result.status == "converged"
    assert result.cost.total - known <= result.cost.error + result.optimality_gap


@pytest.mark.studies
def test_one_pulse_of_several_is_moved():
    """The truth is from a separate program on finite differences. The starts alone reach 34.4458."""
    state = {"drift": "0.3 - sin(x)", "noise": "u", "initial": "normal(0.3, 0.2)"}
    result = fp.solve(_problem(6, state, 12, [0.2, 3], terminal="(x - 2*pi)^2", running="0.5*u"))
    assert result.status == "converged" and result.cost.total == pytest.approx(34.4113, abs=3e-4)


@pytest.mark.studies
def test_a_train_of_spikes_is_built_from_one():
    """The bound is from a separate program. The starts alone reach one spike, at -0.127."""
    state = WALL | {"drift": "u - x", "noise": 0.1, "initial": "normal(0, 0.1)", "reset": {"x": 0}}
    problem = _problem(5, state, 10, [0, 2.5], terminal="5*(x - 0.3)^2", running="0.3*u^2", exit="-1")
    result = fp.solve(problem)
    _assert_no_dearer(result, -0.75301)
    assert sorted(i for optimum in result.starts.optima for i in optimum.starts) == list(range(12))


def _wells(tilt):
    return pushed("u", f"(x^2 - 1)^2 + {tilt}*(x + 1)", "0.05*u^2", noise=0.2, initial=0)


def test_among_close_rivals_the_gap_is_the_tolerance():
    close, far = fp.solve(_wells(0.002)), fp.solve(_wells(0.3))
    assert close.optimality_gap == pytest.approx(1e-4 * close.cost.total) and "turning up" not in str(close)
    assert len(far.starts.optima) == 2 and far.optimality_gap < 0.5e-4 * far.cost.total


def test_hops_that_run_out_of_work_among_rivals_say_so(monkeypatch):
    monkeypatch.setattr(hops, "_WORK_PER_START", 1.0)
    result = fp.solve(_wells(0.002))
    assert result.status == "converged" and "more starts look further" in result.message


def test_a_convex_problem_takes_no_hop(monkeypatch):
    """Its control is a steep ramp, which a shift changes much."""
    monkeypatch.delattr(hops.Hops, "challengers")
    control = np.ravel(fp.solve(pushed("u - 8*x", "(x - 1)^2")).control)
    assert control[-1] > 1.5 * control[-2] > 0
