"""The quantities of one control, by the grid or by paths, as entries of a report."""

from dataclasses import dataclass

import numpy as np

from fpsolver.api import reports
from fpsolver.api.progress import Bar
from fpsolver.api.reports import SIDES, Report
from fpsolver.arrays import Array
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.estimates import Sampled, Sampler
from fpsolver.montecarlo.simulator import BLOCK, Simulator
from fpsolver.pde.accuracy.box import Box
from fpsolver.pde.accuracy.refinement import Assessment, Refiner
from fpsolver.pde.budget import Budget
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.stationary import require_autonomous
from fpsolver.settings import Settings

STANDARD_ERRORS = 3
# A step of a path takes about as long as this many units of work on a grid.
_WORK_PER_STEP = 50
_STAND_IN_PATHS = 8 * BLOCK


@dataclass(frozen=True)
class OnGrid:
    """The entries, and the vectors behind them. `found` is None if no grid fitted the budget."""

    entries: Report
    found: Assessment | None = None
    picked: list[int] | None = None

    @property
    def grid(self) -> Grid | None:
        return self.found.grid if self.found else None


def budget(settings: Settings) -> Budget:
    return Budget(settings.max_work, 1e9 * settings.max_memory)


def refiner(problem: Problem, control: Array, settings: Settings) -> Refiner:
    if settings.stationary:
        require_autonomous(problem, control)
    box = Box(problem, control, settings.rtol, stationary=settings.stationary)
    return Refiner(box, settings.rtol, settings.atol, budget(settings))


def on_grid(problem: Problem, control: Array, settings: Settings, bar: Bar) -> OnGrid:
    search = refiner(problem, control, settings)
    search.on_solve = lambda grid: bar.note(f"grid {grid}")
    first = search.box.grid(settings.scheme, settings.grid)
    found, obstacle = search.run(first, keep_points=settings.grid is not None)
    if found is None or not np.isfinite(found.outcome.values).all():
        return OnGrid(_without_grid(problem, control, settings, obstacle))
    outcome, errors, layout = found.outcome, found.errors, search.quantities
    picked = [0, 1, 2, *list(layout.binding)[1:]]
    entries = reports.quantities(problem, outcome.values[picked], error=errors[picked])
    passages = zip(
        problem.absorbing_walls, layout.passage(outcome.values), layout.passage(errors), strict=True
    )
    for (i, side), shares, share_errors in () if settings.stationary else passages:
        times = np.linspace(0, problem.horizon, layout.times + 1)[1:]
        passage = {"times": times, "cumulative": shares, "error": share_errors}
        entries["absorbed"][problem.states[i].name][SIDES[side]]["first_passage"] = passage
    dominant = dominant_error(search, found)
    entries |= {
        "status": "unresolved" if obstacle else "converged",
        "message": obstacle and shortfall(search, found, obstacle),
        "dominant_error": dominant,
        "mass_defect": outcome.mass_defect,
        "negative_mass": outcome.negative_mass,
        "grid": grid_entries(found.grid),
    }
    return OnGrid(entries, found, picked)


def grid_entries(grid: Grid) -> Report:
    return {
        axis.name: {"points": axis.points, "range": [axis.lower, axis.upper], "stretched": bool(axis.scale)}
        for axis in grid.axes
    }


def dominant_error(search: Refiner, found: Assessment) -> Report:
    """The quantity whose error is largest against its tolerance, and the parts of that error."""
    worst, parts = search.worst(found), dict[str, float]()
    for part, errors in found.parts.items():
        label = part.label(found.grid)
        parts[label] = parts.get(label, 0.0) + float(np.nan_to_num(errors[worst], nan=np.inf, posinf=np.inf))
    quantity = search.quantities.binding[worst]
    return {"quantity": quantity, "part": max(parts, key=parts.__getitem__), "parts": parts}


def shortfall(search: Refiner, found: Assessment, obstacle: str) -> str:
    """What missed the tolerance, why, and what to change."""
    dominant, worst = dominant_error(search, found), search.worst(found)
    allowed = search.atol + search.rtol * abs(found.outcome.values[worst])
    remedy = "loosen rtol or atol"
    escapes = dominant["part"].startswith("box") and found.outcome.leaks.max() > (
        1e-4 if search.box.stationary else 1e-2
    )
    if "settling" in dominant["part"] + obstacle or (escapes and search.box.stationary):
        remedy = "the law may have no limit, or wells too deep to mix: evaluate at a finite horizon"
    elif escapes and found.outcome.negative_mass < 1e-4:
        remedy = "the law may escape to infinity: shorten the horizon, or give the state a range"
    elif "budget" in obstacle:
        remedy = f"raise that limit, or {remedy}"
    elif "fixed" in obstacle:
        remedy = f"give more points, leave the grid to the solver, or {remedy}"
    return (
        f"{dominant['quantity']} has an error of {found.errors[worst]:.1e} where {allowed:.1e} is allowed, "
        f"most of it from the {dominant['part']}; {obstacle}; {remedy}"
    )


def _without_grid(problem: Problem, control: Array, settings: Settings, obstacle: str) -> Report:
    message = f"no grid gave an answer: {obstacle}; raise the limit, or simplify the problem"
    if settings.stationary:
        return {"status": "unresolved", "message": message}
    found = sampler(problem, control, settings).estimate(_STAND_IN_PATHS, None, 2e3 * _STAND_IN_PATHS)
    entries = path_entries(problem, found)
    return reports.failing(entries, f"{message}; the values are from {_STAND_IN_PATHS} paths instead")


def sampler(problem: Problem, control: Array, settings: Settings) -> Sampler:
    return Sampler(Simulator(problem, settings.integrator), control, settings.seed)


def most_path_steps(settings: Settings) -> float:
    return settings.max_work / _WORK_PER_STEP


def on_paths(problem: Problem, control: Array, settings: Settings) -> Sampled:
    return sampler(problem, control, settings).estimate(
        settings.paths, settings.steps, most_path_steps(settings)
    )


def sampled_entries(problem: Problem, found: Sampled, **more: Array) -> Report:
    """The key "sampled"."""
    measures = {"standard_error": found.standard_errors, "bias": found.biases, **more}
    entries = reports.quantities(problem, found.values, **measures)
    return entries.pop("cost") | {"paths": found.paths, "steps": found.steps} | entries


def path_entries(problem: Problem, found: Sampled) -> Report:
    """The entries of a report whose values come from paths."""
    errors = STANDARD_ERRORS * found.standard_errors + found.biases
    errors[0] = errors[:3].max()
    entries = reports.quantities(problem, found.values, error=errors)
    entries |= {"mass_defect": 0.0, "negative_mass": 0.0, "sampled": sampled_entries(problem, found)}
    if np.isfinite(found.values + errors).all():
        return entries | {"status": "converged"}
    return reports.failing(entries, "some paths did not stay finite; give more steps, or check the model")
