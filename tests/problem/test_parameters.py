"""A parameter stays live wherever it only sets the size of a coefficient."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import CIRCLE

import fpsolver as fp
from fpsolver.budget import Budget
from fpsolver.core.inputs import Inputs
from fpsolver.core.readings import cost_alone
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.montecarlo.simulator import Simulator
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing

VALUES = {"a": 0.8, "s": 0.6, "k": 0.3, "w": 2.0}


def _problem(state=None, **keys):
    x = {"drift": "u - a*x", "noise": "s", "initial": "normal(1, 0.3)"} | (state or {})
    usual = {
        "horizon": 1,
        "parameters": VALUES,
        "states": {"x": x},
        "killing": "k*x^2",
        "controls": {"names": ["u"], "intervals": 2, "guess": 0.5},
        "cost": {"terminal": "x^2", "running": "w*(u^2 + x^2)"},
    }
    return fp.Problem(**usual | keys)


def _live(problem):
    return "".join(symbol.name for symbol in system_of(problem).constants)


@pytest.mark.parametrize(
    ("state", "keys", "live"),
    [
        ({}, {}, "askw"),
        ({"drift": "u - pull"}, {"define": {"pull": "a*x"}, "title": "a run"}, "askw"),
        ({}, {"horizon": "a"}, "skw"),
        ({"initial": "normal(1, s)"}, {}, "akw"),
        ({}, {"observe": {"m": "scaled"}, "define": {"scaled": "w*x"}}, "ask"),
        ({}, {"parameters": VALUES | {"s": "2*k"}}, "asw"),
        ({"drift": "u - x*(1 + x^2)^a"}, {}, "skw"),
        ({"drift": "u - (x > a)"}, {}, "skw"),
        ({"drift": "u - a*x", **CIRCLE}, {"killing": "k*(1 + cos(x))"}, "sk"),
        ({"drift": lambda x, a: -a * x}, {}, "skw"),
        ({}, {"parameters": VALUES | {"k": 0}}, "asw"),
        ({"noise": "s - 2*k"}, {}, "aw"),
    ],
)
def test_a_parameter_is_bound_where_it_decides_the_structure(state, keys, live):
    assert _live(_problem(state, **keys)) == live


def test_a_change_shares_the_terms_and_gives_the_result_of_the_numbers_written_out():
    problem = _problem()
    changed = problem.with_parameters(a=1.5, s=0.4, k=0.1, w=3)
    before, after = system_of(problem), system_of(changed)
    assert after.drift is before.drift and after.exits is before.exits and after.readings is before.readings
    cost = {"terminal": "x^2", "running": "3*(u^2 + x^2)"}
    written = _problem({"drift": "u - 1.5*x", "noise": 0.4}, killing="0.1*x^2", cost=cost)
    assert (changed.drift, changed.noise) == (written.drift, written.noise) and problem.parameters == VALUES
    for measure in (fp.evaluate, lambda each: fp.simulate(each, paths=2000)):
        assert measure(changed).cost.total == pytest.approx(measure(written).cost.total, rel=1e-9)


def test_a_change_that_alters_the_structure_or_spoils_a_coefficient_is_noticed():
    problem = _problem({"noise": "sqrt(s)"})
    assert system_of(problem).loses_mass and not system_of(problem.with_parameters(k=0)).loses_mass
    with pytest.raises(fp.InputError, match="not a finite real number"):
        problem.with_parameters(s=-1)
    with pytest.raises(fp.InputError, match="is negative"):
        problem.with_parameters(k=-1)


def test_noise_may_die_at_a_wall_for_one_value_of_a_parameter():
    problem = _problem({"noise": "sqrt(w - x)", "initial": 1, "range": ["-inf", 2], "boundary": "reflecting"})
    assert system_of(problem).noise_dies(0, 1) and not system_of(problem.with_parameters(w=3)).noise_dies(
        0, 1
    )


def _freed(problem):
    system = system_of(problem)
    return system.with_inputs(Inputs(replace(each, free=True) for each in system.inputs))


@pytest.mark.parametrize("back_end", ["grid", "paths"])
@computing()
def test_the_gradient_in_the_parameters_leaves_a_second_order_remainder(back_end):
    system = _freed(_problem())
    if back_end == "grid":
        model = Propagator(system, fixed_geometry(system, "high-order", 1e-4).grid())
    else:
        model = FixedPaths(Simulator(system, "heun", Budget()), 32, 256, (0,))
    point, direction = system.inputs.vector, np.random.default_rng(0).normal(size=6)
    goals, gradient = model.differentiate(system.inputs, cost_alone)
    remainders = [
        model.differentiate(system.inputs.with_vector(point + h * direction), cost_alone)[0].sum()
        - goals.sum()
        - h * gradient @ direction
        for h in (1e-2, 1e-3)
    ]
    assert math.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)


@computing()
def test_the_gradient_in_a_parameter_is_that_of_the_closed_form():
    # With no drift, E X_1^2 = 1.09 + s^2.
    system = _freed(_problem({"drift": 0}, killing=0, cost={"terminal": "x^2"}))
    propagator = Propagator(system, fixed_geometry(system, "high-order", 1e-8).grid())
    assert propagator.differentiate(system.inputs, cost_alone)[1][-1] == pytest.approx(2 * 0.6, rel=1e-6)
