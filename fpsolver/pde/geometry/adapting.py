"""The same grid for a nearby problem, whose walls or horizon have moved."""

from dataclasses import replace

from fpsolver.core.states import Boundary, State
from fpsolver.core.system import System
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import BetweenWalls, Following, Frame
from fpsolver.pde.space.grid import Grid


def adapted(grid: Grid, before: System, after: System) -> Grid | None:
    """Return a grid that changes smoothly with the problem, or None if a wall has come into its box."""
    stretch = after.horizon / before.horizon
    frame: Frame | None = BetweenWalls.where_needed(after)
    followed: tuple[int, ...] = ()
    if isinstance(grid.frame, Following):
        followed = grid.frame.carried
        frame = _following(grid.frame, after, stretch)
    axes = [
        axis if i in followed else _between_new_walls(axis, old, new)
        for i, (axis, old, new) in enumerate(zip(grid.axes, before.states, after.states, strict=True))
    ]
    if not all(axes):
        return None
    cap = grid.cap and replace(grid.cap, times=stretch * grid.cap.times)
    return replace(grid, axes=tuple(filter(None, axes)), frame=frame, cap=cap)


def _following(frame: Following, after: System, stretch: float) -> Following:
    logarithms = tuple(
        logarithm and logarithm._replace(wall=after.states[i].ends[logarithm.inward < 0])
        for i, logarithm in zip(frame.carried, frame.logarithms, strict=True)
    )
    return replace(
        frame,
        states=after.states,
        logarithms=logarithms,
        knots=stretch * frame.knots,
        leaving=frame.leaving / stretch,
        arriving=frame.arriving / stretch,
    )


def _between_new_walls(axis: Axis, old: State, new: State) -> Axis | None:
    moves = dict(zip(old.ends, new.ends, strict=True))
    lower, upper = (
        own if kind is Boundary.OPEN else wall
        for own, wall, kind in zip((axis.lower, axis.upper), new.ends, axis.ends, strict=True)
    )
    if not new.lower <= lower < upper <= new.upper:
        return None
    twin = None if axis.twin is None else moves.get(axis.twin, axis.twin)
    centre = axis.centre if axis.scale is None else moves.get(axis.centre, axis.centre)
    return replace(axis, lower=lower, upper=upper, centre=centre, twin=twin)
