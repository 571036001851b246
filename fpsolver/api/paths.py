"""Monte Carlo by itself: estimates, sample paths, and the cost-to-go at given points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fpsolver.api import measuring, reports
from fpsolver.api.inputs import Place, as_control, as_problem, as_settings
from fpsolver.api.result import Result
from fpsolver.arrays import Array
from fpsolver.errors import InputError, require_count, require_size
from fpsolver.model.laws import samples
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.adjoint import at_point, difference_steps
from fpsolver.montecarlo.estimates import Sampler
from fpsolver.montecarlo.simulator import mesh
from fpsolver.settings import PATHS, Settings
from fpsolver.threads import computing

_SETTINGS = (*PATHS, "max_work", "max_memory")


@dataclass(frozen=True, eq=False)
class Paths:
    """Each of `states` has the shape (times, paths); a periodic one keeps its whole turns.

    `weights`, of the same shape, is the chance that a path has not been absorbed.
    """

    times: Array
    states: dict[str, Array]
    weights: Array


@dataclass(frozen=True, eq=False)
class PointValues:
    """p, of shape (points,), and grad p, of shape (points, states), with their standard errors."""

    value: Array
    gradient: Array
    value_standard_error: Array
    gradient_standard_error: Array


def simulate(problem: Problem | Place, control: Any = None, **settings: Any) -> Result:
    """Like `evaluate`, by paths. An `error` is three standard errors plus the bias of the time step.

    Settings: paths, seed, steps, integrator.
    """
    problem = as_problem(problem)
    values, chosen = as_control(problem, control), as_settings(problem, settings, _SETTINGS)
    with computing():
        entries = measuring.path_entries(problem, measuring.on_paths(problem, values, chosen))
    report = reports.heading("simulate", problem, chosen.named(_SETTINGS)) | entries
    return Result.of(report, problem, values).announced()


def _calibrated(problem: Problem, control: Any, settings: Settings) -> tuple[Sampler, int]:
    """A sampler, and the number of steps that it needs."""
    sampler = measuring.sampler(problem, as_control(problem, control), settings)
    most = measuring.most_path_steps(settings)
    return sampler, settings.steps or len(sampler.calibrated(settings.paths, None, most)[0])


def sample_paths(
    problem: Problem | Place, control: Any = None, *, paths: int = 100, times: int = 121, **settings: Any
) -> Paths:
    """So many paths, each kept at about so many times. Settings: seed, steps, integrator."""
    problem = as_problem(problem)
    chosen = as_settings(problem, settings | {"paths": paths}, _SETTINGS)
    require_count("times", times, 2)
    if 16 * times * paths * (len(problem.states) + 2) > 1e9 * chosen.max_memory:
        raise InputError(
            f"{paths:,} paths at {times:,} times do not fit max_memory; ask for fewer, or raise it"
        )
    with computing():
        sampler, steps = _calibrated(problem, control, chosen)
        kept, states, weights = sampler.trace(
            mesh(problem, sampler.control, max(steps, times - 1)), paths, times
        )
    return Paths(kept, {state.name: states[:, i] for i, state in enumerate(problem.states)}, weights)


def feynman_kac(
    problem: Problem | Place, points: Any, control: Any = None, *, time: float = 0.0, **settings: Any
) -> PointValues:
    """p(time, x) = E[cost from `time` on | X = x] and its gradient, at `points` (count, states).

    Settings: paths (for each point), seed, steps, integrator.
    """
    problem = as_problem(problem)
    chosen, terminal = as_settings(problem, settings, _SETTINGS), problem.terminal
    require_size("time", time, zero=True)
    if time >= problem.horizon:
        raise InputError(
            f"time = {time:g} is not before the horizon {problem.horizon:g}; give an earlier one"
        )
    if not terminal.linear:
        raise problem.refusal(
            "feynman_kac is not supported with a cost that is not linear in the law; "
            "ask for each of its expectations in turn"
        )
    places, origin = samples(points, problem.states).points.T, np.zeros(len(terminal.features))
    weights = np.append(terminal.gradient(origin), 1.0)
    with computing():
        sampler, steps = _calibrated(problem, control, chosen)
        cloud = np.hstack(list(sampler.trace(mesh(problem, sampler.control, steps), 256, 9)[1]))
        rows, shifts = mesh(problem, sampler.control, steps, time), difference_steps(problem, cloud, 1)
        found = [
            at_point(sampler.simulator, x, rows, weights, shifts, chosen.paths, (chosen.seed, i))
            for i, x in enumerate(places)
        ]
        constant = terminal.value(origin) + sampler.simulator.effort(rows)
    means, errors = np.array(found).transpose(1, 0, 2)
    return PointValues(means[:, 0] + constant, means[:, 1:], errors[:, 0], errors[:, 1:])
