"""The quantities of one control, from a grid or from paths, as entries of a report."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.feedback import closed_loop
from fpsolver.core.policy import Policy
from fpsolver.errors import OverBudget
from fpsolver.jobs.progress import Bar
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.estimates import READING_WORK, Sampler
from fpsolver.montecarlo.simulator import Simulator
from fpsolver.montecarlo.tolerance import ToTolerance
from fpsolver.pde.accuracy.levels import Assessment
from fpsolver.pde.accuracy.refinement import Refiner, Target
from fpsolver.pde.analyses.bellman import UnderPolicy, require_supported
from fpsolver.pde.analyses.stationary import infinite_mean_time
from fpsolver.pde.space.grid import Grid, GridLaw
from fpsolver.reports import entries
from fpsolver.reports.from_grid import grid_entries
from fpsolver.reports.from_paths import compared, path_entries
from fpsolver.reports.records import Report
from fpsolver.reports.summary import with_error
from fpsolver.settings import Settings
from fpsolver.status import Stop

# Paths that will not meet the tolerance either get this share of the budget, to see whether they come nearer.
_HOPELESS_SHARE = 0.05
_NEVER = (
    "the mean time of passage is infinite, for nothing pulls the law back from its open end; "
    "evaluate at a finite horizon"
)


@dataclass(frozen=True)
class Measured:
    """`best` is the assessment behind the entries, if they come from a grid."""

    entries: Report
    best: Assessment | None = None
    interrupted: bool = False

    @property
    def law(self) -> GridLaw | None:
        return GridLaw(self.best.grid, self.best.outcome.masses, self.best.work) if self.best else None


def refiner(problem: Problem, control: Array | Policy, settings: Settings, budget: Budget) -> Refiner:
    target = Target(
        settings.rtol, settings.atol, settings.scheme, settings.grid, settings.stationary, settings.times
    )
    if not isinstance(control, Policy):
        return Refiner(problem, control, target, budget)
    require_supported(problem, stationary=settings.stationary)
    return UnderPolicy(closed_loop(problem), control, problem.controls.guess, target, budget)


def sampler(problem: Problem, control: Array | Policy, settings: Settings, budget: Budget) -> Sampler:
    budget = replace(budget.leaving_time_for(READING_WORK * len(settings.times)), spent=0)
    if not isinstance(control, Policy):
        simulator = Simulator(problem, settings.integrator, budget)
        return Sampler(simulator, control, settings.seed, times=settings.times)
    feedback = [control[name] for name in control.names]
    simulator = Simulator(closed_loop(problem), settings.integrator, budget, feedback=feedback)
    return Sampler(simulator, problem.controls.guess[:1], settings.seed, times=settings.times)


def _without_paths(report: Report, limit: OverBudget) -> Report:
    return entries.failing(
        report, f"no paths came to their end: {limit}; raise that limit, or give fewer steps or times"
    )


def on_paths(
    problem: Problem,
    control: Array | Policy,
    settings: Settings,
    budget: Budget,
    tolerance: bool = False,
    fixed: bool = True,
) -> Measured:
    """From a `fixed` number of paths, or as many as are needed. With `tolerance`, the status tests it."""
    paths = ToTolerance(
        sampler(problem, control, settings, budget),
        settings.rtol,
        settings.atol,
        settings.steps,
    )
    try:
        sampled = paths.sampler.estimate(settings.paths, settings.steps) if fixed else paths.run(budget.work)
    except OverBudget as limit:
        return Measured(_without_paths({}, limit))
    return Measured(
        path_entries(paths.sampler.quantities, sampled, paths.tolerances(sampled) if tolerance else None)
    )


def beside_paths(
    report: Report,
    best: Assessment | None,
    problem: Problem,
    control: Array | Policy,
    settings: Settings,
    budget: Budget,
) -> Report:
    """Return a grid's report, with what paths say to it."""
    paths = sampler(problem, control, settings, budget)
    try:
        return compared(report, paths.quantities, paths.estimate(settings.paths, settings.steps), best)
    except OverBudget as limit:
        return _without_paths(report, limit)


def show_progress(search: Refiner, bar: Bar) -> None:
    def show(grid: Grid, best: Assessment | None) -> None:
        if best is None:
            return bar.note(f"grid {grid}")
        value = with_error(best.outcome.values[best.worst], best.errors[best.worst])
        bar.note(f"{search.quantities.name(best.worst)} is {value}; grid {grid}")

    search.on_progress = show


def on_grid(search: Refiner) -> Measured:
    """From a refiner that has run."""
    best, obstacle = search.best, search.obstacle
    interrupted = obstacle is not None and obstacle.reason is Stop.INTERRUPT
    if best and np.isfinite(best.outcome.values).all():
        return Measured(grid_entries(search, best), best, interrupted)
    text = obstacle.text if obstacle else "its values are not finite"
    remedy = (
        "check that the law has a limit and no infinite mean time"
        if search.target.stationary
        else "simplify the problem"
    )
    if obstacle and obstacle.reason.is_limit:
        remedy = f"raise the limit, or {remedy}"
    return Measured(
        entries.failing({}, f"no grid gave an answer: {text}; {remedy}"),
        None,
        interrupted,
    )


def by_best_method(
    problem: Problem,
    control: Array | Policy,
    settings: Settings,
    budget: Budget,
    bar: Bar,
    search: Refiner | None = None,
) -> Measured:
    """From a grid, unless paths meet the tolerance sooner or come nearer to it.
    `search` may have run already."""
    may_sample = not (settings.stationary or settings.grid)

    @functools.cache
    def paths() -> ToTolerance:
        return ToTolerance(
            sampler(problem, control, settings, budget),
            settings.rtol,
            settings.atol,
            settings.steps,
        )

    if search is None:
        search = refiner(problem, control, settings, budget)
        if settings.stationary and infinite_mean_time(problem, search.control[0]):
            lifetime = {"lifetime": {"value": None, "error": None, "infinite": True}}
            return Measured(entries.failing(lifetime, _NEVER))
        search.path_work = lambda: paths().work() if may_sample else math.inf
        show_progress(search, bar)
        search.run()
    measured = on_grid(search)
    hopeless = search.obstacle is not None and search.obstacle.reason is Stop.FLOOR
    if (
        not search.obstacle
        or measured.interrupted
        or settings.stationary
        or (measured.best and (hopeless or not may_sample))
    ):
        return measured
    bar.note("paths")
    try:
        sampled = paths().run(budget.work * (1 if paths().work() < budget.work else _HOPELESS_SHARE))
    except KeyboardInterrupt:
        return Measured(measured.entries, measured.best, True)
    except OverBudget:
        return measured
    excess = paths().excess(sampled).max()
    if measured.best and measured.best.excess.max() <= excess:
        return measured
    report = path_entries(paths().sampler.quantities, sampled, paths().tolerances(sampled))
    return Measured(
        report if excess <= 1 else entries.failing(report, f"no grid did better: {search.obstacle.text}")
    )
