"""The cost and the observed quantities of one control."""

from typing import Any

import numpy as np

from fpsolver.api import measuring, reports
from fpsolver.api.inputs import Place, as_control, as_problem, as_settings
from fpsolver.api.progress import progress_bar
from fpsolver.api.result import Result
from fpsolver.model.problem import Problem
from fpsolver.settings import CROSSCHECK, EVALUATE
from fpsolver.threads import computing

DISAGREEMENT = 4.0


def evaluate(
    problem: Problem | Place, control: Any = None, *, progress: bool = False, **settings: Any
) -> Result:
    """The cost and each observed quantity, on a grid that is refined until error <= atol + rtol |value|.

    `control` is a Control, an array (intervals, controls), a CSV file, or None for the problem's guess.
    Settings: rtol, atol, grid, scheme, max_work, max_memory, stationary.
    """
    problem = as_problem(problem)
    values, chosen = as_control(problem, control), as_settings(problem, settings, EVALUATE)
    with computing(), progress_bar(progress, "evaluate") as bar:
        measured = measuring.on_grid(problem, values, chosen, bar)
    report = reports.heading("evaluate", problem, chosen.named(EVALUATE)) | measured.entries
    return Result.of(report, problem, values, grid=measured.grid).announced()


def crosscheck(
    problem: Problem | Place, control: Any = None, *, progress: bool = False, **settings: Any
) -> Result:
    """`evaluate`, with `sampled` values beside the grid's and `z`, their distance in combined errors.

    Settings: those of the grid, and paths, seed, steps, integrator.
    """
    problem = as_problem(problem)
    values, chosen = as_control(problem, control), as_settings(problem, settings, CROSSCHECK)
    with computing(), progress_bar(progress, "crosscheck") as bar:
        measured = measuring.on_grid(problem, values, chosen, bar)
        bar.note(f"{chosen.paths:,} paths")
        sampled = measuring.on_paths(problem, values, chosen)
        z = np.full(sampled.values.size, np.nan)
        if found := measured.found:
            outcome, picked = found.outcome, measured.picked
            # An event that few paths met, or none, shows too little variance: allow for two more of them.
            usual = np.where(sampled.standard_errors > 0, 2 + 2 * np.abs(sampled.values), np.inf)
            rare = np.minimum(outcome.sensitivities[picked], usual) / sampled.paths
            random = np.hypot(sampled.standard_errors, rare)
            systematic = found.errors[picked] + sampled.biases + 1e-12 * np.abs(sampled.values)
            z = (sampled.values - outcome.values[picked]) / np.maximum(np.hypot(random, systematic), 1e-300)
    report = reports.heading("crosscheck", problem, chosen.named(CROSSCHECK)) | measured.entries
    report |= {"sampled": measuring.sampled_entries(problem, sampled, z=z), "z": z[0]}
    if found and not np.isfinite(z).all():
        report = reports.failing(report, "some paths did not stay finite; give more steps")
    elif found and np.abs(z).max() > DISAGREEMENT:
        names = ["the total cost", "the terminal cost", "the running cost", *problem.observed]
        worst = int(np.abs(z).argmax())
        report = reports.failing(
            report,
            f"grid and paths disagree on {names[worst] if worst < len(names) else 'the absorbed mass'} "
            f"(z = {z[worst]:.1f}); repeat with more steps and a smaller rtol to see which one moves",
        )
    return Result.of(report, problem, values, grid=measured.grid).announced()
