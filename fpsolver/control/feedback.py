"""What the search for a policy starts from: the closed-loop problem, and a geometry from a first rough
policy."""

from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.exploration import PATHS, Explorer
from fpsolver.control.optimiser import Optimiser
from fpsolver.errors import TooCoarse
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.pathwise import differentiable
from fpsolver.pde.accuracy.levels import RATIOS
from fpsolver.pde.accuracy.refinement import Target
from fpsolver.pde.analyses.bellman import Bellman
from fpsolver.pde.analyses.hamiltonian import FARTHEST
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.settings import Settings
from fpsolver.status import Stop

# The open-loop optimum only shows where the law may go, and so does the first policy.
_ROUGH_RTOL = 1e-2
# The least effort is sought on so many values of each control, ever closer together, so many times over.
_SCAN, _ZOOMS = np.sinh(np.linspace(-1, 1, 81) * 20) / np.sinh(20), 12
# A policy that is at the limit of an unbounded control on this share of the pilot's particles is held by it.
_HELD_SHARE = 0.01


def closed_loop(problem: Problem) -> Problem:
    """The problem `with_feedback`.
    Mass that is lost goes on paying the least effort that the controls allow."""
    controls, times = problem.controls, problem.horizon * np.array([[0.13], [0.5], [0.87]])
    resting = np.tile(controls.guess.mean(axis=0), (len(times), 1))
    for zoom in range(_ZOOMS * bool(problem.loses_mass and problem.effort.has(*controls.symbols))):
        for j, (lower, upper) in enumerate(zip(controls.lower, controls.upper, strict=True)):
            reach = min(upper - lower, 1e8 * max(1, abs(resting[:, j]).max())) / 4**zoom
            trials = np.clip(
                np.hstack([resting[:, [j]], 0 * times, resting[:, [j]] + reach * _SCAN]), lower, upper
            )
            at = (trials if k == j else resting[:, [k]] for k in range(len(controls.names)))
            efforts = np.nan_to_num(
                values([problem.effort], (TIME, *controls.symbols), times, *at)[0], nan=np.inf
            )
            resting[:, j] = trials[np.arange(len(times)), efforts.argmin(axis=1)]
    if not np.allclose(resting, resting[0], rtol=1e-3, atol=0):
        raise problem.refusal(
            "feedback is not supported where mass is lost and the control of least effort changes with t; "
            "put cost.running inside E(...), so that it is paid only while alive"
        )
    return problem.with_feedback(resting[0])


def bellman(problem: Problem, start: Array, settings: Settings, budget: Budget) -> Bellman:
    """Ready to run."""
    explorer = Explorer(problem, start, replace(settings, rtol=_ROUGH_RTOL), budget)
    scales, control = explorer.scales, start
    explored = explorer.descend(start, Optimiser(problem, scales)) if differentiable(problem) else None
    if explored and explored[0].reason is not Stop.RUNAWAY:
        control = explored[0].control
    target = Target(settings.rtol, settings.atol, settings.scheme, settings.grid, times=settings.times)
    solver = Bellman(closed_loop(problem), scales.controls, control, target, budget)
    geometry, fineness = (
        fixed_geometry(problem, control, settings.scheme, _ROUGH_RTOL),
        np.ones(len(problem.states)),
    )
    while solver.policy is None:
        try:
            solver.policy = solver.outcome(solver.propagator(geometry.grid(fineness), 1, np.empty(0))).policy
        except TooCoarse:
            fineness *= RATIOS[len(fineness)]
    return solver


def held_by_its_limit(solver: Bellman) -> str | None:
    """The name of a control that would grow without bound where the law lives."""
    assert solver.best is not None and solver.best.outcome.policy is not None
    pilot, controls = solver.best.geometry.box.pilot, solver.problem.controls
    used = solver.best.outcome.policy(pilot.times[:, None], *pilot.clouds[:, :, :PATHS].swapaxes(0, 1))
    shifts = (used.T - controls.guess.mean(axis=0)) / (FARTHEST * solver.sizes)
    held = (np.abs(shifts) > 1 - _HELD_SHARE) & np.isinf(np.where(shifts > 0, controls.upper, controls.lower))
    return next(
        (
            name
            for name, share in zip(controls.names, held.mean(axis=(0, 1)), strict=True)
            if share > _HELD_SHARE
        ),
        None,
    )
