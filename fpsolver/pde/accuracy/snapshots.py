"""Densities to draw and to save. They need a finer grid than their means do."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import OverBudget
from fpsolver.fields import MOST_NEGATIVE_MASS, Fields
from fpsolver.pde.accuracy.outcome import negative_mass, roughness
from fpsolver.pde.accuracy.refinement import Refiner
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.resampling import Resampling
from fpsolver.pde.space.start import start
from fpsolver.pde.stepping.cost_to_go import CostToGo
from fpsolver.pde.stepping.propagator import Propagator

_FEWEST_TIMES, _MOST_TIMES, _MOST_FRAMES = 120, 240, 41
# All the frames hold at most this many numbers, and all the times that are drawn this many.
_FRAME_NUMBERS, _DRAWN_NUMBERS = 1e6, 8e6
# Refining takes at most this share of the budget: by default, a second or two.
_MOST_REFINEMENTS, _REFINING_SHARE = 5, 0.03
# Negative mass falls about as this power of the spacing. One refinement is by a factor within these limits.
_RIPPLE_ORDER, _REFINEMENT = 5, (1.25, 3)


class _Snapshots(NamedTuple):
    """The masses at the start of some of the propagator's intervals, by their number."""

    propagator: Propagator
    masses: dict[int, Array]
    negative: Array
    work: float


def resolved_fields(refiner: Refiner, grid: Grid, *, whole: bool) -> Fields:
    """Refine `grid` until the negative mass is small or the budget is spent.

    Unless `whole`, there are two frames and no cost-to-go.
    """
    budget, limit = refiner.budget, refiner.target.stationary
    control = np.repeat(
        refiner.control, 1 if limit else math.ceil(_FEWEST_TIMES / len(refiner.control)), axis=0
    )
    taken = _snapshots(refiner, replace(grid, time_factor=1.0, slice_factor=1.0), control)
    for _ in range(_MOST_REFINEMENTS):
        if taken.negative.max() < MOST_NEGATIVE_MASS:
            break
        finer = _smoother(taken)
        try:
            with budget.at_most(_REFINING_SHARE * budget.work - budget.spent):
                growth = np.divide(finer.shape, taken.propagator.grid.shape)
                budget.require(taken.work * growth.prod() * growth.max())
                taken = _snapshots(refiner, finer, control)
        except OverBudget:
            break
    return _fields(taken, control, limit, whole)


def _smoother(taken: _Snapshots) -> Grid:
    """More points along the axes that hold the ripples."""
    grid, ripples = (
        taken.propagator.grid,
        roughness(list(taken.masses.values())[int(taken.negative.argmax())]),
    )
    factor = float(
        np.clip(1.1 * (taken.negative.max() / MOST_NEGATIVE_MASS) ** (1 / _RIPPLE_ORDER), *_REFINEMENT)
    )
    for i in np.flatnonzero(ripples >= ripples.max() / 4).tolist():
        grid = grid.scaled(i, factor)
    return grid


def _snapshots(refiner: Refiner, grid: Grid, control: Array) -> _Snapshots:
    spent, count = refiner.budget.spent, len(control)
    propagator = refiner.propagator(grid, count, np.empty(0))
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
        for k, u in enumerate(control):
            propagator.forward(k, u, mu)
            masses |= {k + 1: resets.landed(mu).copy()} if k + 1 in drawn else {}
    negative = np.nan_to_num([negative_mass(each) for each in masses.values()], nan=math.inf)
    return _Snapshots(propagator, masses, negative, refiner.budget.spent - spent)


def _fields(taken: _Snapshots, control: Array, limit: bool, whole: bool) -> Fields:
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
    if limit or not whole:
        return fields
    grid, value, frames = propagator.grid, CostToGo.final(propagator), {}
    for k in range(len(control), -1, -1):
        if k in numbers[framed]:
            frames[k] = seen.function(
                k * propagator.step_length, grid.inner(value.function(grid.field(taken.masses[k])))
            )
        if k:
            value = value.earlier(propagator, k - 1, control[k - 1])
    return replace(fields, cost_to_go=np.array([frames[k] for k in numbers[framed]]))
