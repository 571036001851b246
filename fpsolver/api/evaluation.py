"""The cost and the observed quantities of one control."""

from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control_or_policy, as_problem, as_settings
from fpsolver.api.keywords import CrosscheckSettings, EvaluateSettings, taking
from fpsolver.errors import Interrupted
from fpsolver.files.folders import Place
from fpsolver.jobs import measuring
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result
from fpsolver.pde.refinement.race import refine
from fpsolver.problem.problem import Problem, system_of
from fpsolver.reports import entries
from fpsolver.runtime.threads import computing
from fpsolver.settings import CROSSCHECK, EVALUATE


@taking(EVALUATE)
def evaluate(
    problem: Problem | Place,
    control: Any = None,
    *,
    progress: bool = False,
    **settings: Unpack[EvaluateSettings],
) -> Result:
    """Return the cost and each observed quantity, refined until error <= atol + rtol |value|.

    `problem` is a Problem, a file or the name of a shipped one. `control` is a Control, a Policy, an array
    (intervals, controls), a file, or None for the problem's guess.
    By sampling, a tolerance holds only if one is given.
    """
    problem = as_problem(problem)
    steering = as_control_or_policy(problem, control)
    chosen = as_settings(problem, settings, EVALUATE)
    named = chosen.named(EVALUATE)
    budget = chosen.budget()
    with computing(), progress_bar(progress, "evaluate") as bar:
        if chosen.method == "grid" and measuring.needs_chain(problem, steering, chosen):
            measured = measuring.on_chain(problem, steering, chosen, budget, bar)
        elif chosen.method == "grid":
            measured = measuring.by_best_method(system_of(problem), np.asarray(steering), chosen, budget, bar)
        else:
            asked = "rtol" in settings or "atol" in settings
            counted = "paths" in settings or not asked
            measured = measuring.on_paths(
                system_of(problem), steering, chosen, budget, has_tolerance=asked, has_count=counted
            )
            named |= {} if asked else {"rtol": None, "atol": None}
    result = Result.of(
        entries.heading("evaluate", problem, named) | measured.entries, problem, steering, law=measured.law
    )
    if measured.interrupted:
        raise Interrupted(result)
    return result.announced()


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
                report, measured.values, system_of(problem), steering, chosen, budget
            )
        except KeyboardInterrupt:
            raise Interrupted(
                Result.of(entries.failing(report, "the paths have not been run"), problem, steering)
            ) from None
    return Result.of(report, problem, steering, law=measured.law).announced()
