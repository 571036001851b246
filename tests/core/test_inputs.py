"""Inputs: their values and pullbacks, and that a new kind needs nothing of the back ends."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from problems import line
from sympy import Symbol, symbols

from fpsolver.budget import Budget
from fpsolver.core.inputs import BrokenLine, Input, Inputs, Parameter, Steps
from fpsolver.core.readings import TOTAL, cost_alone
from fpsolver.montecarlo.estimates import Sampler
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.montecarlo.simulator import Simulator
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.refinement.race import refine
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing

A, B, U = map(Symbol, "abu")


@dataclass(frozen=True, eq=False)
class Wave(Input):
    """amplitudes[0] sin(t) + amplitudes[1] cos(t): a kind that the package does not have."""

    amplitudes: np.ndarray
    varies = True

    def at(self, t, x=()):
        return [self.amplitudes[0] * np.sin(t) + self.amplitudes[1] * np.cos(t)]

    @property
    def vector(self):
        return self.amplitudes

    def with_vector(self, vector):
        return replace(self, amplitudes=vector)

    def pullback(self, t, slopes):
        return np.array([np.sin(t), np.cos(t)]) @ slopes[0]


def test_the_pullback_is_the_transpose_of_the_map_from_the_vector_to_the_values():
    rng = np.random.default_rng(0)
    inputs = Inputs(
        [
            Steps((A, B), rng.normal(size=(5, 2)), 2.0, free=True),
            BrokenLine(symbols("c slope"), rng.normal(size=(4, 1)), 2.0, free=True),
            Parameter((Symbol("held"),), 3.0),
            Parameter((Symbol("chosen"),), 0.5, free=True),
            Wave((U,), rng.normal(size=2), free=True),
        ]
    )
    t, slopes, vector = 2 * rng.random(30), rng.normal(size=(6, 30)), rng.normal(size=17)
    changed = inputs.with_vector(vector)
    assert np.array_equal(changed.vector, vector) and changed[2] is inputs[2]
    assert np.vdot(changed.free.columns(t).T, slopes) == pytest.approx(inputs.pullback(t, slopes) @ vector)


def test_steps_take_the_later_value_at_a_break_and_the_last_at_the_horizon():
    steps = Steps((A,), np.array([[1.0], [2.0]]), 4.0)
    assert steps.breaks.tolist() == [2] and steps.at(np.array([0, 1.9, 2, 4]))[0].tolist() == [1, 1, 2, 2]


def _waved():
    """The cost is E X_1 + the integral of u^2, with dX = u dt + dW and u = 2 sin(t) + cos(t)."""
    cost = {"terminal": "x", "running": "u^2"}
    problem = line(drift="u", noise=1, initial="normal(0, 1)", controls={"names": ["u"]}, cost=cost)
    amplitudes = np.array([2.0, 1.0])
    moved = np.array([1 - math.cos(1), math.sin(1)])
    cross = math.sin(1) ** 2 / 2
    overlaps = np.array([[0.5 - math.sin(2) / 4, cross], [cross, 0.5 + math.sin(2) / 4]])
    system = system_of(problem).under(Wave((U,), amplitudes, free=True))
    return system, amplitudes @ moved + amplitudes @ overlaps @ amplitudes, moved + 2 * overlaps @ amplitudes


@computing()
def test_a_new_kind_of_input_has_its_cost_and_gradient_on_a_grid():
    system, cost, gradient = _waved()
    best = refine(Transient(system, Target(1e-6, 0.0, "high-order")), Budget()).best
    assert abs(best.values[TOTAL] - cost) <= best.errors[TOTAL] < 1e-5
    propagator = Propagator(system, best.solution.grid)
    assert propagator.differentiate(system.inputs, cost_alone)[1] == pytest.approx(gradient, rel=1e-5)


@computing()
def test_a_new_kind_of_input_has_its_cost_and_gradient_on_paths():
    system, cost, gradient = _waved()
    simulator = Simulator(system, "heun", Budget())
    sampled = Sampler(simulator, system.inputs, 0).estimate(20_000)
    assert abs(sampled.values[TOTAL] - cost) <= sampled.errors[TOTAL] < 0.05
    paths = FixedPaths(simulator, 64, 256, (0,))
    assert paths.differentiate(system.inputs, cost_alone)[1] == pytest.approx(gradient, rel=1e-4)


@dataclass(frozen=True, eq=False)
class Clock(Input):
    """The time itself, with breaks on both sides of the horizon."""

    varies = True
    breaks = np.array([-1, 0.37, 2])

    def at(self, t, x=()):
        return [t]


@pytest.mark.parametrize(
    ("drift", "moved"),
    [("u", 0.5), ("u > 0.51", 0.49), ("500*exp(-(500*(u - 0.41))^2)", math.sqrt(math.pi))],
    ids=["breaks beyond the horizon", "a threshold", "a brief pulse"],
)
@computing()
def test_an_input_that_varies_is_followed_as_closely_as_time_is(drift, moved):
    problem = line(
        drift=drift, noise=0.1, initial="normal(0, 0.3)", controls={"names": ["u"]}, cost={"terminal": "x"}
    )
    system = system_of(problem).under(Clock((U,)))
    best = refine(Transient(system, Target(1e-4, 0.0, "high-order")), Budget()).best
    assert abs(best.values[TOTAL] - moved) <= best.errors[TOTAL] < 1e-3
    sampled = Sampler(Simulator(system, "heun", Budget()), system.inputs, 0).estimate(2000)
    assert abs(sampled.values[TOTAL] - moved) <= sampled.errors[TOTAL] < 0.05
