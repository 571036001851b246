"""Measures the readings of one control, on grids or on paths, as entries of a report."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.closed_loop import closed_loop, following, over_all_time, without_controls
from fpsolver.core.points import Points
from fpsolver.core.policy import Policy
from fpsolver.core.system import System
from fpsolver.errors import OverBudget
from fpsolver.expressions.tabulated import Tabulated
from fpsolver.jobs.progress import Bar
from fpsolver.jobs.witness import witnessed
from fpsolver.montecarlo.endless import truncated
from fpsolver.montecarlo.estimates import READING_WORK, Sampler
from fpsolver.montecarlo.populations import simulator_for
from fpsolver.montecarlo.replicas import sampler_of
from fpsolver.montecarlo.stand_ins import require_no_distance, with_stand_ins
from fpsolver.montecarlo.tolerance import ToTolerance
from fpsolver.pde.analyses.analysis import Analysis, Target
from fpsolver.pde.analyses.coupled_limit import CoupledLimit
from fpsolver.pde.analyses.solution import RANGE
from fpsolver.pde.analyses.stationary import Stationary
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.refinement.estimate import Assessment
from fpsolver.pde.refinement.race import Refined, Watcher, refine
from fpsolver.pde.space.grid import Grid, GridLaw
from fpsolver.problem.coupling import Chooser
from fpsolver.problem.problem import Problem, undiscounted_system_of
from fpsolver.reports import entries
from fpsolver.reports.from_grid import grid_entries
from fpsolver.reports.from_paths import GridValues, compared, path_entries
from fpsolver.reports.infinities import INFINITE
from fpsolver.reports.records import Report
from fpsolver.reports.summary import with_error
from fpsolver.settings import Settings
from fpsolver.status import Stop

if TYPE_CHECKING:
    from fpsolver.pde.bellman.finding import ChainLaw

# Paths that will not meet the tolerance either get this share of the budget, to see whether they come nearer.
_HOPELESS_SHARE = 0.05
_NEVER = (
    "the mean time of passage is infinite, for nothing pulls the law back from its open end; "
    "evaluate at a finite horizon"
)
# What to do where a coupled law has no answer. Paths would give a number all the same.
_REMEDIES = {
    Stop.BLOW_UP: "shorten the horizon, weaken the coupling, or give a rate a delay",
    Stop.OSCILLATING: "evaluate at a finite horizon, with times",
    Stop.UNSETTLED: "evaluate at a finite horizon, with times",
    Stop.UNSTABLE: "move the start off its symmetry",
}


@dataclass(frozen=True)
class Measured:
    """The `entries` of a report, and if they come from a grid, its `values` and its `law`."""

    entries: Report
    values: GridValues | None = None
    law: "GridLaw | ChainLaw | None" = None
    interrupted: bool = False


def needs_chain(problem: Problem, control: Array | Policy, settings: Settings) -> bool:
    """Return whether a control is measured on a chain: a policy is, and so is a total over all time.

    The modules of a chain are imported only then, for their kernels take seconds to compile.
    """
    system = undiscounted_system_of(problem)
    return isinstance(control, Policy) or system.may_stop or (system.endless and not settings.stationary)


def system_under(problem: Problem, control: Array | Policy) -> System:
    """Return the system that paths run. Under a policy, members differ in their control."""
    return undiscounted_system_of(
        problem, Chooser.PLANNER if isinstance(control, Policy) else Chooser.CLOCK
    ).discounted


def on_chain(
    problem: Problem, control: Array | Policy, settings: Settings, budget: Budget, bar: Bar
) -> Measured:
    from fpsolver.jobs import feedback, questions

    return feedback.answered(questions.question_for(problem, control, settings), budget, bar).measured


def analysis_for(system: System, control: Array, settings: Settings, at: Points | None = None) -> Analysis:
    """Return the analysis that measures a control in the way that the settings ask."""
    target = Target(settings.rtol, settings.atol, settings.scheme, settings.grid, settings.times, at=at)
    steered = system.under(control)
    if not settings.stationary:
        return Transient.of_fewest_axes(steered, target)
    return (CoupledLimit if system.coupling else Stationary)(steered, target)


def sampler_for(system: System, control: Array | Policy, settings: Settings, budget: Budget) -> Sampler:
    require_no_distance(system, "sampling")
    budget = replace(budget.leaving_time_for(READING_WORK * len(settings.times)), spent=0)
    if isinstance(control, Policy):
        system = following(closed_loop(system), control)
    else:
        system = without_controls(system, control) if system.endless else system.under(control)
    if system.endless:
        system = truncated(over_all_time(system), settings.integrator, budget, settings.seed)
    return sampler_of(
        simulator_for(system, settings.integrator, budget), system.inputs, settings.seed, times=settings.times
    )


def _paths_for(system: System, control: Array | Policy, settings: Settings, budget: Budget) -> ToTolerance:
    return ToTolerance(
        sampler_for(system, control, settings, budget), settings.rtol, settings.atol, settings.steps
    )


def _without_paths(report: Report, limit: OverBudget) -> Report:
    return entries.failing(
        report, f"no paths came to their end: {limit}; raise that limit, or give fewer steps or times"
    )


def on_paths(
    system: System,
    control: Array | Policy,
    settings: Settings,
    budget: Budget,
    *,
    has_tolerance: bool = False,
    has_count: bool = True,
) -> Measured:
    """Measure on paths: on `settings.paths` if there is a count, and else on as many as the tolerance needs.

    Without a tolerance, any finite result is converged.
    """
    try:
        paths = _paths_for(system, control, settings, budget)
        sampled = (
            paths.sampler.estimate(settings.paths, settings.steps) if has_count else paths.run(budget.work)
        )
    except OverBudget as limit:
        return Measured(_without_paths({}, limit))
    report = path_entries(paths.sampler.layout, sampled, paths.tolerances(sampled) if has_tolerance else None)
    return Measured(report if np.isfinite(sampled.values).all() else _blaming_tables(report, system))


def _blaming_tables(report: Report, system: System) -> Report:
    """Name each table that a path can leave. It has no value from then on."""
    calls = (call for e in system.coefficients + system.features for call in e.atoms(Tabulated))
    bounded = {
        c.spline.name: c.spline.knots for c in calls if c.has(*system.symbols) and not c.spline.periodic
    }
    for name, knots in sorted(bounded.items()):
        reach = f"{knots[0]:.10g} to {knots[-1]:.10g}"
        report = entries.with_message(
            report, f"they may have left the table {name}, which reaches from {reach}"
        )
    return report


def beside_paths(
    report: Report,
    values: GridValues | None,
    system: System,
    control: Array | Policy,
    settings: Settings,
    budget: Budget,
) -> Report:
    """Return a grid's report, with what paths say to it."""
    try:
        sampler = sampler_for(system, control, settings, budget)
        return compared(report, sampler.layout, sampler.estimate(settings.paths, settings.steps), values)
    except OverBudget as limit:
        return _without_paths(report, limit)


def showing(analysis: Analysis, bar: Bar) -> Watcher:
    """Return a watcher that shows the progress of a refinement."""

    def show(grid: Grid, best: Assessment | None) -> None:
        if best is None:
            return bar.note(f"grid {grid}")
        value = with_error(best.values[best.worst], best.errors[best.worst])
        bar.note(f"{analysis.layout.name(best.worst)} is {value}; grid {grid}")

    return show


def on_grid(refined: Refined) -> Measured:
    """Return what a refinement has found, or why it has found nothing."""
    interrupted = refined.stop is Stop.INTERRUPT
    if refined.best and np.isfinite(refined.best.values).all():
        analysis = refined.analysis
        best = refined.best.with_margin(
            analysis.layout.tolerances(refined.best.values, analysis.target.rtol, 0)
        )
        solution = best.solution
        values = GridValues(best.values, best.errors, solution.doubts[RANGE])
        law = GridLaw(solution.grid, solution.masses, solution.work)
        return Measured(grid_entries(refined, best), values, law, interrupted)
    if refined.stop in _REMEDIES:
        return Measured(entries.failing({}, f"{refined.reason}; {_REMEDIES[refined.stop]}"))
    cause = "its values are not finite" if refined.converged else refined.reason
    remedy = "simplify the problem"
    if isinstance(refined.analysis, Stationary):
        remedy = "check that the law has a limit and no infinite mean time"
    if refined.stop.is_limit:
        remedy = f"raise the limit, or {remedy}"
    return Measured(
        entries.failing({}, f"no grid gave an answer: {cause}; {remedy}"), interrupted=interrupted
    )


def by_best_method(
    system: System,
    control: Array,
    settings: Settings,
    budget: Budget,
    bar: Bar,
    refined: Refined | None = None,
    at: Points | None = None,
) -> Measured:
    """Measure on grids, unless paths meet the tolerance sooner or come nearer to it.

    A search may have `refined` the control already.
    """
    paths = functools.cache(lambda: _paths_for(system, control, settings, budget))
    needs_a_grid = bool(settings.stationary or at or system.readings.distances)
    may_sample = not (needs_a_grid or settings.grid)
    if refined is None:
        analysis = analysis_for(system, control, settings, at)
        if isinstance(analysis, Stationary) and analysis.never_arrives:
            return Measured(entries.failing({"lifetime": INFINITE}, _NEVER))
        refined = refine(
            analysis,
            budget,
            watcher=showing(analysis, bar),
            path_work=lambda: paths().work() if may_sample else math.inf,
        )
    if refined.converged and not settings.stationary:
        seen = with_stand_ins(system)
        refined = witnessed(refined, sampler_for(seen, control, settings, replace(budget, work=math.inf)))
    measured = on_grid(refined)
    no_use_for_paths = measured.values and (refined.stop is Stop.FLOOR or not may_sample)
    if (
        refined.converged
        or measured.interrupted
        or needs_a_grid
        or no_use_for_paths
        or refined.stop in _REMEDIES
    ):
        return measured
    bar.note("paths")
    return _nearer_of(measured, refined, paths(), budget.work)


def _nearer_of(on_grids: Measured, refined: Refined, paths: ToTolerance, work: float) -> Measured:
    """Try paths where the grids fell short, and return whichever came nearer to the tolerance."""
    try:
        sampled = paths.run(work * (1 if paths.work() < work else _HOPELESS_SHARE))
    except KeyboardInterrupt:
        return replace(on_grids, interrupted=True)
    except OverBudget:
        return on_grids
    excess = paths.excess(sampled).max()
    if on_grids.values and refined.best and refined.best.excess.max() <= excess:
        return on_grids
    report = path_entries(paths.sampler.layout, sampled, paths.tolerances(sampled))
    return Measured(
        report if excess <= 1 else entries.failing(report, f"no grid did better: {refined.reason}")
    )
