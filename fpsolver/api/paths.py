"""Monte Carlo by itself: estimates, sample paths, and the cost-to-go at given points."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control, as_control_or_policy, as_problem, as_settings
from fpsolver.api.keywords import SimulateSettings, StepSettings, TraceSettings, taking
from fpsolver.arrays import Array, evenly
from fpsolver.budget import refusing
from fpsolver.core.laws import samples
from fpsolver.core.policy import Policy
from fpsolver.core.probes import Total
from fpsolver.core.readings import TOTAL
from fpsolver.errors import InputError, require_count, require_size
from fpsolver.files.folders import Place
from fpsolver.jobs import measuring
from fpsolver.jobs.result import Result
from fpsolver.montecarlo.adjoint import at_point, difference_steps
from fpsolver.montecarlo.estimates import Sampler
from fpsolver.montecarlo.simulator import steps_before
from fpsolver.montecarlo.stand_ins import with_stand_ins
from fpsolver.problem.problem import Problem, system_of
from fpsolver.reports import entries
from fpsolver.runtime.threads import computing
from fpsolver.settings import SIMULATE, TRACE, Settings, read_times, require_within_horizon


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


@taking(SIMULATE)
def simulate(problem: Problem | Place, control: Any = None, **settings: Unpack[SimulateSettings]) -> Result:
    """Evaluate on so many paths. Each `error` is three standard errors plus the bias of the time step."""
    problem = as_problem(problem)
    steering = as_control_or_policy(problem, control)
    chosen = as_settings(problem, settings, SIMULATE)
    with computing():
        measured = measuring.on_paths(
            measuring.system_under(problem, steering), steering, chosen, chosen.budget()
        )
    report = entries.heading("simulate", problem, chosen.named(SIMULATE)) | measured.entries
    return Result.of(report, problem, steering).announced()


def _calibrated(problem: Problem, control: Array | Policy, settings: Settings) -> tuple[Sampler, int]:
    """Return a sampler, and the number of steps that it needs."""
    sampler = measuring.sampler_for(
        with_stand_ins(measuring.system_under(problem, control)), control, settings, settings.budget()
    )
    return sampler, settings.steps or len(sampler.calibrated(settings.paths).mesh)


@taking(tuple(name for name in TRACE if name != "paths"))
def sample_paths(
    problem: Problem | Place,
    control: Any = None,
    *,
    paths: int = 100,
    times: int | str | Iterable[float] = 121,
    **settings: Unpack[StepSettings],
) -> Paths:
    """Return so many paths, each kept at about so many `times`, or at those of a list."""
    problem = as_problem(problem)
    chosen = as_settings(problem, {**settings, "paths": paths}, TRACE)
    listed = read_times(times) if isinstance(times, Iterable) else ()
    require_within_horizon(listed, problem.horizon)
    count: Any = len(listed) if isinstance(times, Iterable) else times
    require_count("times", count, 1 if listed else 2)
    if 16 * count * paths * (len(problem.states) + 2) > 1e9 * chosen.max_memory:
        raise InputError(
            f"{paths:,} paths at {count:,} times do not fit max_memory; ask for fewer, or raise it"
        )
    with computing(), refusing("sample_paths"):
        sampler, steps = _calibrated(problem, as_control_or_policy(problem, control), chosen)
        stops = np.minimum(listed, problem.horizon)
        mesh = sampler.simulator.mesh(
            sampler.system.inputs, steps if listed else max(steps, count - 1), stops=stops
        )
        kept, states, weights = sampler.trace(
            mesh, paths, steps_before(mesh, stops) if listed else evenly(len(mesh), count)
        )
    return Paths(
        stops if listed else kept,
        {state.name: states[:, i] for i, state in enumerate(problem.states)},
        weights,
    )


@taking(TRACE)
def feynman_kac(
    problem: Problem | Place,
    points: Any,
    control: Any = None,
    *,
    time: float = 0.0,
    **settings: Unpack[TraceSettings],
) -> PointValues:
    """Return p(time, x) = E[cost from `time` on | X = x], and its gradient in x.

    `points` has the shape (count, states), and each of them gets so many `paths`.
    """
    problem = as_problem(problem)
    chosen = as_settings(problem, settings, TRACE)
    system = system_of(problem)
    terminal = system.readings.terminal
    require_size("time", time, zero=True)
    if time >= problem.horizon:
        raise InputError(
            f"time = {time:g} is not before the horizon {problem.horizon:g}; give an earlier one"
        )
    if not system.readings[TOTAL].statistic.linear:
        raise system.refusal(
            "feynman_kac is not supported with a cost that is not linear in the law; "
            "ask for each of its expectations in turn"
        )
    if system.coupling:
        raise system.refusal(
            "feynman_kac is not supported where a population reads its own law; use evaluate with at"
        )
    places = samples(points, problem.states).points.T
    origin = np.zeros(len(terminal.probes))
    weights = np.append(terminal.gradient(origin), 1.0)
    with computing(), refusing("feynman_kac"):
        sampler, steps = _calibrated(problem, as_control(problem, control), chosen)
        cloud = np.hstack(list(sampler.cloud(sampler.mesh(steps))[1]))
        mesh = sampler.simulator.mesh(sampler.system.inputs, steps, time)
        shifts = difference_steps(system, cloud, 1)
        estimates = [
            at_point(sampler.simulator, x, mesh, weights, shifts, chosen.paths, (chosen.seed, i))
            for i, x in enumerate(places)
        ]
        effort = sampler.simulator.efforts(sampler.system.inputs, mesh)[Total(system.readings.running)][-1]
    means, errors = np.array(estimates).transpose(1, 0, 2)
    return PointValues(
        means[:, 0] + terminal.value(origin) + effort, means[:, 1:], errors[:, 0], errors[:, 1:]
    )
