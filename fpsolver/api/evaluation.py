"""The cost and the observed quantities of one control."""

from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control_or_policy, as_problem, as_settings
from fpsolver.api.keywords import CrosscheckSettings, EvaluateSettings, taking
from fpsolver.arrays import Array
from fpsolver.core.points import Points
from fpsolver.core.policy import Policy
from fpsolver.errors import InputError, Interrupted
from fpsolver.files.folders import Place
from fpsolver.jobs import measuring
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result
from fpsolver.montecarlo.stand_ins import require_no_distance
from fpsolver.pde.analyses.reduction import certain_states
from fpsolver.pde.refinement.race import refine
from fpsolver.problem.points import points_of
from fpsolver.problem.problem import Problem, system_of
from fpsolver.reports import entries
from fpsolver.runtime.threads import computing
from fpsolver.settings import CROSSCHECK, EVALUATE, Settings


@taking(EVALUATE)
def evaluate(
    problem: Problem | Place,
    control: Any = None,
    *,
    at: Any = None,
    progress: bool = False,
    **settings: Unpack[EvaluateSettings],
) -> Result:
    """Return the cost and each observed quantity, refined until error <= atol + rtol |value|.

    `problem` is a Problem, a file or the name of a shipped one. `control` is a Control, a Policy, an array
    (intervals, controls), a file, or None for the problem's guess.
    `at` asks for the density and the cost-to-go at some points: a CSV file, or a dict of columns for t and
    for some states. By sampling, a tolerance holds only if one is given.
    """
    problem = as_problem(problem)
    steering = as_control_or_policy(problem, control)
    chosen = as_settings(problem, settings, EVALUATE)
    points = None if at is None else _points(at, problem, steering, chosen)
    named = chosen.named(EVALUATE)
    budget = chosen.budget()
    with computing(), progress_bar(progress, "evaluate") as bar:
        if chosen.method == "grid" and measuring.needs_chain(problem, steering, chosen):
            measured = measuring.on_chain(problem, steering, chosen, budget, bar)
        elif chosen.method == "grid":
            system = system_of(problem)
            measured = measuring.by_best_method(system, np.asarray(steering), chosen, budget, bar, at=points)
        else:
            asked = "rtol" in settings or "atol" in settings
            counted = "paths" in settings or not asked
            measured = measuring.on_paths(
                measuring.system_under(problem, steering),
                steering,
                chosen,
                budget,
                has_tolerance=asked,
                has_count=counted,
            )
            named |= {} if asked else {"rtol": None, "atol": None}
    result = Result.of(
        entries.heading("evaluate", problem, named) | measured.entries, problem, steering, law=measured.law
    )
    if measured.interrupted:
        raise Interrupted(result)
    return result.announced()


def _points(at: Any, problem: Problem, steering: Array | Policy, settings: Settings) -> Points:
    system = system_of(problem)
    if settings.method == "sampling":
        raise InputError(
            "at is not supported by sampling, since paths have no density; use a grid, or feynman_kac"
        )
    if measuring.needs_chain(problem, steering, settings):
        raise InputError(
            'at is not supported with a policy or with horizon = "inf"; give a control of time alone and a '
            "final time, or read the result's fields"
        )
    points = points_of(at, system, stationary=settings.stationary)
    for name in {system.states[i].name for i in certain_states(system)} & set(points.named):
        raise system.refusal(
            f"at: {name} has no noise and no spread, and so no density; leave out its column"
        )
    return points


@taking(CROSSCHECK)
def crosscheck(
    problem: Problem | Place,
    control: Any = None,
    *,
    progress: bool = False,
    **settings: Unpack[CrosscheckSettings],
) -> Result:
    """Evaluate on grids and on paths. `sampled` has the latter, and `z` their distance in joint errors."""
    problem = as_problem(problem)
    steering = as_control_or_policy(problem, control)
    chosen = as_settings(problem, settings, CROSSCHECK)
    require_no_distance(system_of(problem), "crosscheck")
    report = entries.heading("crosscheck", problem, chosen.named(CROSSCHECK))
    budget = chosen.budget()
    with computing(), progress_bar(progress, "crosscheck") as bar:
        if measuring.needs_chain(problem, steering, chosen):
            measured = measuring.on_chain(problem, steering, chosen, budget, bar)
        else:
            analysis = measuring.analysis_for(system_of(problem), np.asarray(steering), chosen)
            measured = measuring.on_grid(refine(analysis, budget, watcher=measuring.showing(analysis, bar)))
        report |= measured.entries
        try:
            if measured.interrupted:
                raise KeyboardInterrupt
            bar.note(f"{chosen.paths:,} paths")
            report = measuring.beside_paths(
                report, measured.values, measuring.system_under(problem, steering), steering, chosen, budget
            )
        except KeyboardInterrupt:
            raise Interrupted(
                Result.of(entries.failing(report, "the paths have not been run"), problem, steering)
            ) from None
    return Result.of(report, problem, steering, law=measured.law).announced()
