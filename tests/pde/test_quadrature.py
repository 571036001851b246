"""The gradient by a Gauss rule, against the exact one."""

import numpy as np
import pytest
from problems import KINDS, random_control

import fpsolver as fp
from fpsolver.budget import Budget
from fpsolver.core.readings import cost_alone
from fpsolver.errors import OverBudget
from fpsolver.pde.geometry.candidates import geometries
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.quadrature import Quadrature
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import at_most_threads, computing


def _propagator(problem, control, points=None, budget=None):
    system = system_of(problem).under(control)
    geometry = next(iter(geometries(system, "high-order", 1e-3)))
    return Propagator(system, geometry.grid(points=points), budget)


def _theta(budget=None):
    problem = fp.load("theta", T=12)
    return _propagator(problem, random_control(problem, 0, 0.1), (80, 48), budget)


@pytest.mark.parametrize("kind", KINDS)
@computing()
def test_the_rule_comes_to_the_exact_gradient_of_each_kind_of_model(kind):
    problem = KINDS[kind]()
    propagator = _propagator(problem, random_control(problem, 1))
    inputs = propagator.system.inputs
    goals, exact = propagator.differentiate(inputs, cost_alone)
    found = Quadrature(propagator, np.full(len(propagator.schedule), 8)).differentiate(inputs, cost_alone)
    assert found[0] == pytest.approx(goals, rel=1e-4, abs=1e-5)
    assert np.linalg.norm(found[1] - exact) < 1e-3 * np.linalg.norm(exact)


@computing()
def test_a_fast_flow_gets_the_rule_for_less_work_and_threads_change_no_bit():
    propagator = _theta()
    inputs, budget, rule = propagator.system.inputs, propagator.budget, Quadrature.if_cheaper(propagator)

    def with_work(model):
        before = budget.spent
        return model.differentiate(inputs, cost_alone)[1], budget.spent - before

    (exact, exact_work), (gradient, work) = with_work(propagator), with_work(rule)
    assert np.linalg.norm(gradient - exact) < 1e-3 * np.linalg.norm(exact) and work < 0.8 * exact_work
    with at_most_threads(1):
        alone, work_alone = with_work(rule)
    assert np.array_equal(alone, gradient) and work_alone == pytest.approx(work)
    with pytest.raises(OverBudget), budget.at_most(0.7 * work):
        with_work(rule)


@computing()
def test_the_rule_is_not_used_for_a_stiff_diffusion_or_without_the_memory():
    states = {name: {"drift": f"u - {name}", "noise": 3, "initial": "normal(0, 2)"} for name in "xy"}
    problem = fp.Problem(
        horizon=4, states=states, controls={"names": ["u"], "intervals": 4}, cost={"terminal": "x*y"}
    )
    assert Quadrature.if_cheaper(_propagator(problem, np.zeros((4, 1)), (150, 150))) is None
    assert Quadrature.if_cheaper(_theta(Budget(memory=2e7))) is None
