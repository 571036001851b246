"""Densities to draw and to save. They need a finer grid than their means do."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import OverBudget
from fpsolver.pde.accuracy.outcome import negative_mass, roughness
from fpsolver.pde.accuracy.refinement import Refiner
from fpsolver.pde.fields import MOST_NEGATIVE_MASS, Fields
from fpsolver.pde.space.grid import Grid, GridLaw
from fpsolver.pde.space.resampling import Resampling
from fpsolver.pde.space.start import start
from fpsolver.pde.stepping.cost_to_go import CostToGo
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.runtime.threads import at_most_threads

_FEWEST_TIMES, _MOST_TIMES, _MOST_FRAMES = 120, 240, 41
# All the frames hold at most this many numbers, and all the times that are drawn this many.
_FRAME_NUMBERS, _DRAWN_NUMBERS = 1e6, 8e6
# Refining takes at most this share of the budget: by default, a second or two. A refinement that should take
# under the last of these is made without a look at the whole horizon on the grid before.
_MOST_REFINEMENTS, _REFINING_SHARE, _SURE_SHARE = 5, 0.02, 0.005
# A solve of this much work takes about as long, on one thread, as a picture takes to draw.
_BRIEF_WORK = 5e8
# Negative mass is about this much on a grid that is far too coarse. From there it falls as the tail of a
# normal law does in the number of points, which gets this margin.
_ALL_RIPPLES, _MARGIN = 0.35, 1.15
# One refinement is by a factor within these limits, along each axis with this share of the most ripples.
_REFINEMENT, _RIPPLED = (1.25, 3), 0.25


class _Snapshots(NamedTuple):
    """The masses at the start of some of the propagator's intervals, by their number."""

    propagator: Propagator
    masses: dict[int, Array]
    negative: Array
    work: float

    @property
    def worst(self) -> GridLaw:
        masses = list(self.masses.values())[int(self.negative.argmax())]
        return GridLaw(self.propagator.grid, masses, self.work)


def resolved_fields(
    refiner: Refiner,
    grid: Grid,
    *,
    whole: bool,
    known: GridLaw | None = None,
    early: Callable[[Fields], None] | None = None,
) -> Fields:
    """Refine `grid` until the negative mass is small or the budget is spent.

    A law that is `known` on it may show at once that it will not do. Unless `whole`, there are two frames and
    no cost-to-go. Where that is brief, `early` gets the fields without it, and the other cores meanwhile.
    """
    budget, limit = refiner.budget, refiner.target.stationary
    control = np.repeat(
        refiner.control, 1 if limit else math.ceil(_FEWEST_TIMES / len(refiner.control)), axis=0
    )
    if known and not _resolved(known) and _work_on(_smoother(known), known) < _SURE_SHARE * budget.work:
        grid = _smoother(known)
    taken = _snapshots(refiner, grid, control)
    for _ in range(_MOST_REFINEMENTS):
        if _resolved(taken.worst):
            break
        finer = _smoother(taken.worst)
        try:
            with budget.at_most(_REFINING_SHARE * budget.work - budget.spent):
                budget.require(_work_on(finer, taken.worst))
                taken = _snapshots(refiner, finer, control)
        except OverBudget:
            break
    fields, cost_to_go = _fields(taken, control, limit, whole)
    if limit or not whole:
        return fields
    if not early or taken.work > _BRIEF_WORK:
        return replace(fields, cost_to_go=cost_to_go())
    early(fields)
    with at_most_threads(1):
        return replace(fields, cost_to_go=cost_to_go())


def _resolved(law: GridLaw) -> bool:
    return negative_mass(law.masses) < MOST_NEGATIVE_MASS


def _work_on(finer: Grid, law: GridLaw) -> float:
    growth = np.divide(finer.shape, law.grid.shape)
    return float(law.work * growth.prod() * growth.max())


def _smoother(law: GridLaw) -> Grid:
    """More points along the axes that hold the ripples."""
    grid, ripples = law.grid, roughness(law.masses)
    fallen, needed = np.log(_ALL_RIPPLES / np.array([negative_mass(law.masses), MOST_NEGATIVE_MASS]))
    factor = float(np.clip(_MARGIN * np.sqrt(needed / fallen) if fallen > 0 else math.inf, *_REFINEMENT))
    for i in np.flatnonzero(ripples >= _RIPPLED * ripples.max()).tolist():
        grid = grid.scaled(i, factor)
    return grid


def _snapshots(refiner: Refiner, grid: Grid, control: Array) -> _Snapshots:
    spent, count = refiner.budget.spent, len(control)
    propagator = refiner.propagator(replace(grid, time_factor=1.0, slice_factor=1.0), count, np.empty(0))
    if refiner.target.stationary:
        masses = {0: refiner.outcome(propagator).masses}
    else:
        drawn = {
            *np.linspace(0, count, int(np.clip(_DRAWN_NUMBERS / grid.size, 2, _MOST_TIMES + 1)))
            .round()
            .astype(int)
        }
        mu, resets = propagator.initial(), propagator.stepper.resets
        masses = {0: resets.landed(mu).copy()}
        if negative_mass(masses[0]) >= MOST_NEGATIVE_MASS:
            # A point or a jump has no smooth density. Linear interpolation shows it without ripples.
            masses[0] = resets.landed(start(propagator.problem, grid, resets, 1).masses)
        pieces = propagator.schedule.pieces(control)
        for k in range(count):
            propagator.stepper.forward(pieces[propagator.schedule.of(k)], mu)
            masses |= {k + 1: resets.landed(mu).copy()} if k + 1 in drawn else {}
    negative = np.nan_to_num([negative_mass(each) for each in masses.values()], nan=math.inf)
    return _Snapshots(propagator, masses, negative, refiner.budget.spent - spent)


def _fields(
    taken: _Snapshots, control: Array, limit: bool, whole: bool
) -> tuple[Fields, Callable[[], Array]]:
    """The densities, and what solves for the cost-to-go at their frames."""
    propagator, numbers = taken.propagator, np.array(list(taken.masses))
    times = np.array([math.inf]) if limit else numbers * propagator.step_length
    seen = Resampling(propagator.grid, times, list(taken.masses.values()))
    most_frames = int(np.clip(_FRAME_NUMBERS / seen.grid.size, 2, _MOST_FRAMES)) if whole else 2
    framed = np.unique(np.linspace(0, len(times) - 1, most_frames).round().astype(int))
    names, marginals = [axis.name for axis in seen.grid.axes], list(map(seen.marginals, range(len(times))))
    fields = Fields(
        {axis.name: axis.nodes for axis in seen.grid.axes},
        dict(zip(names, seen.grid.volumes, strict=True)),
        times,
        {
            name: np.array([row[i] for row in marginals]) / seen.grid.volumes[i]
            for i, name in enumerate(names)
        },
        taken.negative,
        times[framed],
        np.array(list(map(seen.masses, framed))) / seen.grid.cells,
    )

    def cost_to_go() -> Array:
        grid, value, frames = propagator.grid, CostToGo.final(propagator), {}
        for k in range(len(control), -1, -1):
            if k in numbers[framed]:
                frames[k] = seen.function(
                    k * propagator.step_length, grid.inner(value.function(grid.field(taken.masses[k])))
                )
            if k:
                value = value.earlier(propagator, k - 1, control[k - 1])
        return np.array([frames[k] for k in numbers[framed]])

    return fields, cost_to_go
