"""The search for the best control."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fpsolver.api.batches import run_all
from fpsolver.api.inputs import Place, as_control, as_problem, as_settings
from fpsolver.api.reports import as_record
from fpsolver.api.result import Result
from fpsolver.api.searching import Task, resumed, sweep_limit
from fpsolver.control.starts import scattered
from fpsolver.errors import InputError
from fpsolver.files import runs
from fpsolver.model.functions import Rough
from fpsolver.model.problem import Problem
from fpsolver.settings import SAMPLING, SOLVE, Settings
from fpsolver.threads import computing

STARTS_FOLDER = "starts"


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
    **settings: Any,
) -> Result:
    """A locally best control, from `control` or the problem's guess, and its cost with an error.

    With `out`, each accepted iterate is saved in that folder, and `resume` goes on from the last of them.
    `workers` or `scheduler` run several `starts`. docs/commands.md lists the settings.
    """
    problem = as_problem(problem)
    folder = None if out is None else Path(os.path.expanduser(out))
    if resume and (folder is None or overwrite):
        raise InputError("resume needs the folder of a run, and does not overwrite it; give out alone")
    several = Settings.of(settings, SOLVE).starts > 1
    if folder and resume and not several:
        saved, settings = resumed(problem, folder, settings)
        task = new_task(problem, control, settings)
        assert saved._search is not None
        task = replace(task, start=saved._search, sweeps=sweep_limit(saved, task.settings.iterations))
    else:
        task = new_task(problem, control, settings)
    if folder:
        runs.claim(folder, overwrite or resume)
    keep = partial(Result.save, folder=folder, overwrite=True, fields=False) if folder else None
    if several:
        options = {"overwrite": overwrite, "progress": progress, "workers": workers, "scheduler": scheduler}
        result = best_of_starts(task, folder, **options)
    else:
        result = task.run(keep, progress)
    if folder and keep:
        keep(result)  # the numbers are safe before the densities are made
        result.save(folder, overwrite=True)
    return result.announced()


def new_task(problem: Problem, control: Any, given: dict[str, Any]) -> Task:
    settings, steering = as_settings(problem, given, SOLVE), problem.controls.symbols
    if not steering:
        raise problem.refusal("there are no [controls] to solve for; add some, or use evaluate")
    for key, expression in problem.coefficients:
        if any(rough.jumps and rough.args[0].has(*steering) for rough in expression.atoms(Rough)):
            raise problem.refusal(
                f"solve is not supported where {key} jumps with a control; "
                "smooth the jump, for example with tanh"
            )
    for name in SAMPLING if settings.method == "grid" else ("update",):
        if getattr(settings, name) != getattr(Settings, name):
            raise InputError(
                f"{name} = {getattr(settings, name)!r} has no effect with method = {settings.method!r}; "
                "leave it out, or choose the other method"
            )
    start = problem.controls.on_own_intervals(as_control(problem, control))
    return Task(problem, start, settings, settings.iterations)


def best_of_starts(task: Task, folder: Path | None, **options: Any) -> Result:
    """On a grid the starts differ in their control, and by sampling in their seed."""
    one, count = replace(task.settings, starts=1), task.settings.starts
    if one.method == "sampling":
        tasks = [replace(task, settings=replace(one, seed=one.seed + i)) for i in range(count)]
    else:
        with computing():
            starts = scattered(task.problem, as_control(task.problem, task.start), task.settings)
        tasks = [replace(task, settings=one, start=start) for start in starts]
    folders = [folder / STARTS_FOLDER / str(i + 1) for i in range(count)] if folder else None
    outcomes = run_all(tasks, folders, **options)
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    if not results:
        assert isinstance(outcomes[0], Exception)
        raise outcomes[0]

    def rank(result: Result) -> tuple[bool, float]:
        # By sampling, the paths behind the reported cost must play no part in the choice.
        total = min(step.total for step in result.history) if one.method == "sampling" else result.cost.total
        return result.status == "unresolved", math.inf if total is None else total

    best = min(results, key=rank)
    costs: list[Any] = [outcome.cost if isinstance(outcome, Result) else {} for outcome in outcomes]
    known = [cost["total"] for cost in costs if cost.get("total") is not None]
    best.report["settings"] = as_record(task.settings.named(SOLVE))
    best.report["starts"] = as_record(
        {
            "totals": [cost.get("total") for cost in costs],
            "errors": [cost.get("error") for cost in costs],
            "statuses": [o.status if isinstance(o, Result) else f"failed: {o}" for o in outcomes],
            "best": outcomes.index(best),
            "spread": max(known) - min(known) if known else None,
        }
    )
    return best
