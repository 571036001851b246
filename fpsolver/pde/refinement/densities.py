"""Densities to draw and to save. They need a finer grid than their means do."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.budget import Budget
from fpsolver.core.system import System
from fpsolver.errors import OverBudget
from fpsolver.pde.analyses.analysis import Analysis, Laws
from fpsolver.pde.analyses.solution import Solution, negative_mass
from fpsolver.pde.fields import Fields, frame_count
from fpsolver.pde.goals import with_targets
from fpsolver.pde.refinement.history import Criterion, History, SolveLevel
from fpsolver.pde.refinement.rule import next_action, smoothing_factors
from fpsolver.pde.sharpening import REFINING_SHARE, sharpened
from fpsolver.pde.space.grid import Grid, GridLaw
from fpsolver.pde.space.projection import along
from fpsolver.pde.space.resampling import Resampling
from fpsolver.pde.space.walls import smoothed_volumes, smoothing
from fpsolver.pde.stepping.cost_to_go import CostToGo

# The error is measured between grids of this ratio.
_RATIO = 1.3
# A tight tolerance may have taken far more nodes than a picture needs, so it begins with at most so many.
_MOST_FIRST_POINTS = 400
# A finer grid that should take under this share is solved without a look at all times on the known one.
_SURE_SHARE = REFINING_SHARE / 2


def resolved_fields(
    analysis: Analysis,
    start: Grid | GridLaw,
    budget: Budget,
    *,
    whole: bool,
    early: Callable[[Fields], None] | None = None,
) -> Fields:
    """Return the densities, on a grid that is refined until their error is small or the budget is spent.

    Unless they are to be `whole`, there are two frames and no cost-to-go. Otherwise `early` gets the fields
    before the cost-to-go is solved for, so that it can draw them meanwhile.
    """
    first = _resolved_laws(analysis, _first_grid(start, budget), budget)
    grid, times = first.propagator.grid, first.times
    views = {0: (first, Resampling(grid, times, first.masses, 1))}
    framed = evenly(len(times) - 1, frame_count(views[0][1].grid.size) if whole else 2)

    def on_grid(number: int) -> Fields:
        if number:
            fineness = _RATIO**number
            # Slices and implicit steps do not follow the nodes, so any other grid has more.
            other = replace(
                _scaled(grid, np.full(len(grid.axes), fineness)),
                slice_factor=_RATIO ** abs(number),
                time_factor=2 ** abs(number) if len(grid.axes) == 1 else 1,
            )
            laws = analysis.laws(other, budget, times)
            views[number] = laws, Resampling(laws.propagator.grid, times, laws.masses, fineness)
        return _fields_of(analysis.system, *views[number], framed)

    fields, number = sharpened(analysis.system, on_grid, _RATIO, budget)
    fields = with_targets(fields, analysis.system)
    if not whole or math.isinf(times[0]) or not analysis.system.readings.has_cost_to_go:
        return fields
    if early:
        early(fields)
    return replace(fields, cost_to_go=_cost_to_go(*views[number], framed))


def _fields_of(system: System, laws: Laws, seen: Resampling, framed: Indices) -> Fields:
    grid, derived = seen.grid, system.inputs.derived

    def per_length(masses: Array, i: int, dimension: int) -> Array:
        axis = grid.axes[i]
        matrix = smoothing(axis, grid.scheme_name) / axis.widths[:, None]
        return along(matrix.dot, masses, dimension)

    marginals = map(np.array, zip(*map(seen.marginals, range(len(laws.times))), strict=True))
    density = np.array(list(map(seen.masses, framed)))
    for i in range(len(grid.axes)):
        density = per_length(density, i, 1 + i)
    return Fields(
        axes={axis.name: axis.nodes for axis in grid.axes},
        volumes={axis.name: smoothed_volumes(axis, grid.scheme_name) for axis in grid.axes},
        times=laws.times,
        marginals={grid.axes[i].name: per_length(own, i, 1) for i, own in enumerate(marginals)},
        negative_mass=_negative_masses(laws),
        frame_times=laws.times[framed],
        density=density,
        trajectories=dict(zip(map(str, derived.symbols), derived.at(laws.times), strict=True)),
    )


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
    if max(start.grid.shape) > _MOST_FIRST_POINTS:
        return _scaled(start.grid, np.minimum(_MOST_FIRST_POINTS / np.array(start.grid.shape), 1))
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
            with budget.at_most(REFINING_SHARE * budget.work - spent if history.plan else math.inf):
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
