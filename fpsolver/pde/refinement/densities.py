"""Densities to draw and to save. They need a finer grid than their means do."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.budget import Budget
from fpsolver.errors import OverBudget
from fpsolver.pde.analyses.analysis import Analysis, Laws
from fpsolver.pde.analyses.solution import Solution, negative_mass
from fpsolver.pde.fields import Fields, frame_count
from fpsolver.pde.refinement.history import Criterion, History, SolveLevel
from fpsolver.pde.refinement.rule import next_action, smoothing_factors
from fpsolver.pde.space.grid import Grid, GridLaw
from fpsolver.pde.space.resampling import Resampling
from fpsolver.pde.stepping.cost_to_go import CostToGo

# Refining takes at most this share of the budget: by default, a second or two.
_REFINING_SHARE = 0.02
# A finer grid that should take under this share is solved without a look at all times on the known one.
_SURE_SHARE = _REFINING_SHARE / 2


def resolved_fields(
    analysis: Analysis,
    start: Grid | GridLaw,
    budget: Budget,
    *,
    whole: bool,
    early: Callable[[Fields], None] | None = None,
) -> Fields:
    """Return the densities, on a grid that is refined until their negative mass is small or the budget is
    spent.

    Unless they are to be `whole`, there are two frames and no cost-to-go. Otherwise `early` gets the fields
    before the cost-to-go is solved for, so that it can draw them meanwhile.
    """
    laws = _resolved_laws(analysis, _first_grid(start, budget), budget)
    seen = Resampling(laws.propagator.grid, laws.times, laws.masses)
    frames = frame_count(seen.grid.size) if whole else 2
    framed = evenly(len(laws.times) - 1, frames)
    axes = list(enumerate(seen.grid.axes))
    marginals = list(map(seen.marginals, range(len(laws.times))))
    derived = analysis.system.inputs.derived
    fields = Fields(
        axes={axis.name: axis.nodes for _, axis in axes},
        volumes={axis.name: seen.grid.volumes[i] for i, axis in axes},
        times=laws.times,
        marginals={
            axis.name: np.array([row[i] for row in marginals]) / seen.grid.volumes[i] for i, axis in axes
        },
        negative_mass=_negative_masses(laws),
        frame_times=laws.times[framed],
        density=np.array(list(map(seen.masses, framed))) / seen.grid.cells,
        trajectories=dict(zip(map(str, derived.symbols), derived.at(laws.times), strict=True)),
    )
    if not whole or math.isinf(laws.times[0]) or not analysis.system.readings.has_cost_to_go:
        return fields
    if early:
        early(fields)
    return replace(fields, cost_to_go=_cost_to_go(laws, seen, framed))


def _scaled(grid: Grid, factors: Array) -> Grid:
    finer = grid.with_points(tuple(factors * grid.shape))
    return replace(finer, time_factor=1.0, slice_factor=1.0)


def _work_on(factors: Array, work: float) -> float:
    """Return the work of a solve on axes that are finer by some factors, and so also have shorter steps."""
    return float(work * factors.prod() * factors.max())


def _first_grid(start: Grid | GridLaw, budget: Budget) -> Grid:
    """Return the grid to begin with. A final law that is known on it may show at once that it will not do."""
    if isinstance(start, Grid):
        return start
    factors = smoothing_factors(start.masses)
    return (
        _scaled(start.grid, factors)
        if _work_on(factors, start.work) < _SURE_SHARE * budget.work
        else start.grid
    )


def _negative_masses(laws: Laws) -> Array:
    return np.nan_to_num(list(map(negative_mass, laws.masses)), nan=math.inf)


def _resolved_laws(analysis: Analysis, grid: Grid, budget: Budget) -> Laws:
    """Follow the rule towards a smooth law. Return the laws on the last grid."""
    criterion = Criterion(len(grid.axes), tolerances=None)
    history = History()
    while isinstance(action := next_action(history, criterion), SolveLevel):
        spent = budget.spent
        try:
            with budget.at_most(_REFINING_SHARE * budget.work - spent if history.plan else math.inf):
                if history.plan:
                    budget.require(_work_on(action.fineness / history.plan.fineness, history.levels[-1].work))
                laws = analysis.laws(_scaled(grid, action.fineness), budget)
        except OverBudget:
            if not history.plan:
                raise
            break
        worst = laws.masses[int(_negative_masses(laws).argmax())]
        unread = np.empty(0)
        history = history.after(
            action, Solution(laws.propagator.grid, unread, worst, unread, work=budget.spent - spent)
        )
    return laws


def _cost_to_go(laws: Laws, seen: Resampling, framed: Indices) -> Array:
    """Return the cost-to-go on the fixed grid, at those of the times that are framed."""
    propagator = laws.propagator
    grid = propagator.grid
    value = CostToGo.final(propagator)
    frames = []
    # The first of these stretches is empty, and each ends at a frame.
    stretches = propagator.schedule.split(laws.times[framed[:-1]])
    for number, pieces in zip(framed[::-1], stretches[::-1], strict=True):
        on_nodes = grid.inner(value.function(grid.field(laws.masses[number])))
        frames.append(seen.function(laws.times[number], on_nodes))
        value = value.earlier(propagator, pieces)
    return np.array(frames[::-1])
