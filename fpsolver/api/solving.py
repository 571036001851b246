"""The search for the best control."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import (
    as_control,
    as_control_or_policy,
    as_problem,
    as_settings,
    require_cost_to_go,
)
from fpsolver.api.keywords import SolveSettings, taking
from fpsolver.batches.cases import Runner
from fpsolver.batches.starts import STARTS_FOLDER, best_of_starts, discard_older_starts
from fpsolver.control.contest import DEFAULT_STARTS
from fpsolver.core.policy import Policy
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.expressions.continuity import jumps_with
from fpsolver.files import runs
from fpsolver.files.folders import Place
from fpsolver.jobs import resuming
from fpsolver.jobs.result import Result, load_run, write_run
from fpsolver.jobs.searching import Task, follows_the_paper
from fpsolver.montecarlo.stand_ins import require_no_distance
from fpsolver.pde.analyses.reduction import reduced
from fpsolver.pde.geometry.candidates import require_few_states
from fpsolver.problem.problem import Problem, system_of
from fpsolver.settings import SAMPLING, SOLVE, Settings

# The limits and the prices of slopes are dense matrices, with a column for each value of the control.
_MOST_KNOTS = 2000
_BY_THE_PAPER = (
    "by the paper's descent, which iterations, update and the sampling descent's settings ask for, as does "
    "a reset with method = 'sampling'; leave those out"
)


@taking(SOLVE)
def solve(
    problem: Problem | Place,
    control: Any = None,
    *,
    out: Place | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Unpack[SolveSettings],
) -> Result:
    """Return the best control that several starts lead to, with its cost and error.

    From a `control`, or from the problem's guess, it is the optimum near that one, unless `starts` are given.
    With `out`, each accepted iterate is saved in that folder, and `resume` goes on from the last of them.
    `workers` or `scheduler` run the paper's descent from several `starts`.
    The `problem` of the result has the values that were chosen for any free parameters.
    With `feedback`, the result is the best `policy`.
    """
    problem = as_problem(problem)
    folder = None if out is None else Path(os.path.expanduser(out))
    if resume and (folder is None or overwrite):
        raise InputError("resume needs the folder of a run, and does not overwrite it; give out alone")
    budget = Settings.of(settings, SOLVE).budget()
    runner = Runner(overwrite, progress, workers, scheduler)
    with runs.claimed(folder, overwrite, problem if resume else None) if folder else nullcontext():
        saved = _resumed(folder, settings) if folder and resume else None
        task = new_task(problem, control, resuming.settings_after(saved, settings) if saved else settings)
        keep = partial(write_run, folder=folder, fields=False) if folder else None
        if _keeps_each_start(task, settings, folder if saved else None):
            result = best_of_starts(task, budget, folder, saved, runner)
        else:
            if saved:
                sweeps = resuming.sweep_limit(saved, task.settings.iterations)
                task = replace(resuming.going_on(task, saved), sweeps=sweeps)
            result = task.run(keep, progress)
        if folder:
            write_run(result, folder, fields=False)  # The numbers are safe before the densities are made.
            if overwrite:
                discard_older_starts(folder, result)
            write_run(result, folder, fields=True, deadline=budget.deadline)
    return result.announced()


def _keeps_each_start(task: Task, given: Mapping[str, Any], resumed: Path | None) -> bool:
    """Return whether each start is a run of its own, as it is for those that the user has asked for."""
    asked = given.get("starts") or (resumed and (resumed / STARTS_FOLDER).is_dir())
    return bool(asked) and task.starts > 1


def _resumed(folder: Path, given: Mapping[str, Any]) -> Result | None:
    """Return the saved run. Starts that were interrupted have none, but only their own folders."""
    if runs.holds_run(folder):
        resuming.require_resumable(folder, saved := load_run(folder), given)
        return saved
    if (given.get("starts") or 1) > 1:
        return None
    remedy = (
        "give its starts again" if (folder / STARTS_FOLDER).is_dir() else "check the name, or start afresh"
    )
    raise InputError(f"{folder}: holds no saved run to resume; {remedy}")


def new_task(problem: Problem, control: Any, given: Mapping[str, Any]) -> Task:
    settings = as_settings(problem, given, SOLVE)
    system = system_of(problem)
    _require_steerable(problem, settings)
    _refuse_idle_settings(settings)
    settings = replace(settings, starts=settings.starts or _usual_starts(problem, control, settings))
    if settings.feedback:
        from fpsolver.jobs.questions import question_for  # see `needs_chain`

        question_for(problem, None, settings)
        start = problem.controls.guess if control is None else as_control_or_policy(problem, control)
        return Task(problem, problem.controls.guess if isinstance(start, Policy) else start, settings, None)
    if settings.stationary:
        raise InputError("solve supports stationary only with feedback; add that, or use evaluate")
    if settings.game:
        raise InputError("game needs feedback, since each member steers by its own state; add that")
    for reading in (each for each in system.readings if each.arrival):
        raise system.refusal(
            f"{reading.key}: a control of time alone cannot shape the whole law; add feedback, or bound a "
            "distance such as l2(...) instead"
        )
    if follows_the_paper(problem, settings):
        _refuse_the_paper(system, settings)
    if settings.method == "sampling":
        require_no_distance(system, "sampling")
    if settings.method == "grid":
        require_few_states(
            system if settings.grid or follows_the_paper(problem, settings) else reduced(system)
        )
    if system.readings.limits and follows_the_paper(problem, settings):
        raise system.refusal(f"[constraints] are not supported {_BY_THE_PAPER}")
    start = problem.controls.on_own_intervals(as_control(problem, control))
    return Task(
        problem,
        np.append(start, [problem.parameters[name] for name in problem.free]),
        settings,
        settings.iterations,
    )


def _refuse_the_paper(system: System, settings: Settings) -> None:
    if (system.coupling or system.kernels) and not settings.changed(("iterations", "update", *SAMPLING)):
        raise system.refusal(
            "solve by sampling is not supported with a rate, a reset or an average over x' that does not "
            "separate, since paths have no gradient through those; use the grid"
        )
    if system.coupling:
        raise system.refusal(
            "the paper's descent is not supported where a population reads its own law, for a sweep is then "
            "not sure to lower the cost; leave out iterations, update and the sampling descent's settings"
        )
    require_cost_to_go(system, "the paper's descent")


def _usual_starts(problem: Problem, control: Any, settings: Settings) -> int:
    """Return several, unless the user has said where to look."""
    guessed = any(key.startswith("controls.guess") for key in system_of(problem).origin.written)
    told = guessed or control is not None or settings.feedback or follows_the_paper(problem, settings)
    return 1 if told else DEFAULT_STARTS


def _require_steerable(problem: Problem, settings: Settings) -> None:
    system, controls = system_of(problem), problem.controls
    if not (controls.names or system.may_stop or problem.free):
        raise system.refusal(
            "there are no [controls] or [free] parameters to solve for; add some, or use evaluate"
        )
    for what in ['controls.shape = "linear"'] * controls.linear + ["[free]"] * bool(problem.free):
        for mode in settings.changed(("feedback", "stationary")):
            raise system.refusal(f"{what} is not supported with {mode}; leave out one of them")
        if follows_the_paper(problem, settings):
            raise system.refusal(f"{what} is not supported {_BY_THE_PAPER}")
    for name, (lower, upper) in problem.free.items():
        if not lower <= problem.parameters[name] <= upper:
            raise system.refusal(
                f"parameters.{name} = {problem.parameters[name]:g} is outside free.{name} = "
                f"[{lower:g}, {upper:g}]; start it inside"
            )
    ranges = list(zip(controls.symbols, controls.lower, controls.upper, strict=True))
    if ramps := controls.ramps:
        ranges += zip(controls.slopes, ramps.least, ramps.most, strict=True)
        if controls.guess.size > _MOST_KNOTS:
            raise system.refusal(
                f"solve supports up to {_MOST_KNOTS:,} values of linear controls; give fewer intervals"
            )
    for key, expression in system.keyed_coefficients:
        if any(jumps_with(expression, *each) for each in ranges):
            raise system.refusal(
                f"solve is not supported where {key} jumps with a control; "
                "smooth the jump, for example with tanh"
            )


def _refuse_idle_settings(settings: Settings) -> None:
    idle: tuple[str, ...] = SAMPLING if settings.method == "grid" else ("update",)
    mode = f"method = {settings.method!r}"
    if settings.feedback:
        idle = ("method", "iterations", "update", *["starts"] * (settings.starts != 1), *SAMPLING)
        mode = "feedback"
    for name in settings.changed(idle):
        raise InputError(
            f"{name} = {getattr(settings, name)!r} has no effect with {mode}; leave out one of them"
        )
