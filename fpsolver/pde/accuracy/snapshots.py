"""Densities to draw and to save. They need a finer grid than their means do."""

import math
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import OverBudget
from fpsolver.fields import MOST_NEGATIVE_MASS, Fields
from fpsolver.model.problem import Problem
from fpsolver.pde.budget import Budget
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import initial_masses
from fpsolver.pde.stepping import stationary
from fpsolver.pde.stepping.cost_to_go import CostToGo
from fpsolver.pde.stepping.propagator import Propagator

_FEWEST_TIMES, _MOST_TIMES, _MOST_FRAMES = 60, 240, 41
_FRAME_NUMBERS = 2e6
_MOST_REFINEMENTS, _REFINING_SHARE = 5, 0.1


def resolved_fields(
    problem: Problem, control: Array, grid: Grid, budget: Budget, *, limit: bool, whole: bool
) -> Fields:
    """Refine `grid` until the negative mass is small or the budget is spent.

    `limit` asks for the stationary law. Unless `whole`, there are two frames and no cost-to-go.
    """
    control = control[:1] if limit else np.repeat(control, math.ceil(_FEWEST_TIMES / len(control)), axis=0)

    def attempt(grid: Grid) -> tuple[Propagator, Fields, Array]:
        propagator = Propagator(problem, grid, len(control), budget)
        return propagator, *(
            _stationary(propagator, control) if limit else _transient(propagator, control, whole)
        )

    propagator, fields, worst = attempt(replace(grid, time_factor=1.0))
    affordable = _REFINING_SHARE * budget.work
    for _ in range(_MOST_REFINEMENTS):
        if fields.resolved:
            break
        try:
            with budget.at_most(affordable - budget.spent):
                propagator, fields, worst = attempt(_smoother(propagator.grid, worst))
        except OverBudget:
            break
    if limit or not whole:
        return fields
    return replace(fields, cost_to_go=_cost_to_go(propagator, control, fields))


def _negative(masses: Array) -> float:
    return float(np.abs(np.minimum(masses, 0).sum()))


def _smoother(grid: Grid, masses: Array) -> Grid:
    """More points along the axes that hold the ripples."""
    ripples = np.array([np.abs(np.diff(masses, 8, axis=i)).sum() for i in range(masses.ndim)])
    factor = float(np.clip(1.1 * (_negative(masses) / MOST_NEGATIVE_MASS) ** 0.2, 1.25, 3))
    for i in np.flatnonzero(ripples >= ripples.max() / 4).tolist():
        grid = grid.scaled(i, factor)
    return grid


def _marginals(masses: Array) -> list[Array]:
    return [masses.sum(axis=tuple({*range(masses.ndim)} - {i})) for i in range(masses.ndim)]


def _fields(grid: Grid, lines: dict[float, tuple[float, list[Array]]], frames: dict[float, Array]) -> Fields:
    """From the negative mass and the marginal masses at some times, and the joint masses at others."""
    names = [axis.name for axis in grid.axes]
    negative, marginals = zip(*lines.values(), strict=True)
    return Fields(
        {axis.name: axis.nodes for axis in grid.axes},
        dict(zip(names, grid.volumes, strict=True)),
        np.array(list(lines)),
        {name: np.array([row[i] for row in marginals]) / grid.volumes[i] for i, name in enumerate(names)},
        np.array(negative),
        np.array(list(frames)),
        np.array(list(frames.values())) / grid.cells,
    )


def _stationary(propagator: Propagator, control: Array) -> tuple[Fields, Array]:
    masses = propagator.grid.inner(stationary.limit(propagator, control, 1e-4).masses)
    lines = {math.inf: (_negative(masses), _marginals(masses))}
    return _fields(propagator.grid, lines, {math.inf: masses}), masses


def _transient(propagator: Propagator, control: Array, whole: bool) -> tuple[Fields, Array]:
    """The fields, and the masses at the time when they are least resolved."""
    grid, count = propagator.grid, len(control)
    most_frames = int(np.clip(_FRAME_NUMBERS / grid.size, 2, _MOST_FRAMES)) if whole else 2
    drawn, framed = ({*np.linspace(0, count, n).round().astype(int)} for n in (_MOST_TIMES + 1, most_frames))
    mu, lines, frames = propagator.initial(), {}, {}
    masses = grid.inner(mu)
    if _negative(masses) >= MOST_NEGATIVE_MASS:
        # A point or a jump has no smooth density. Linear interpolation shows it without ripples.
        masses = initial_masses(propagator.problem, grid, 1)[0]
    worst, most = masses, -1.0
    for k in range(count + 1):
        if k in drawn or k in framed:
            lines[k * propagator.step_length] = (negative := _negative(masses)), _marginals(masses)
            if not negative <= most:
                worst, most = masses.copy(), negative
        if k in framed:
            frames[k * propagator.step_length] = masses.copy()
        if k < count:
            propagator.forward(k, control[k], mu)
            masses = grid.inner(mu)
    return _fields(grid, lines, frames), worst


def _cost_to_go(propagator: Propagator, control: Array, fields: Fields) -> Array:
    grid, cells = propagator.grid, propagator.grid.cells
    frames = {round(t / propagator.step_length): i for i, t in enumerate(fields.frame_times)}
    found, value = np.empty_like(fields.density), CostToGo.final(propagator)
    for k in range(len(control), -1, -1):
        if k in frames:
            found[frames[k]] = grid.inner(value.function(grid.field(fields.density[frames[k]] * cells)))
        if k:
            value = value.earlier(propagator, k - 1, control[k - 1])
    return found
