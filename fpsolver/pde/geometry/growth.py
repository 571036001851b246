"""How an axis grows: for a trial, and for good."""

import math
from dataclasses import replace

import numpy as np

from fpsolver.core.states import Boundary
from fpsolver.pde.geometry.box import Box
from fpsolver.pde.geometry.spread import MEDIAN
from fpsolver.pde.space.axis import Axis

# An end moves out by at most this many lengths of its axis at once, however that is stretched.
_MOST_GROWTH = 10
# It stops where a quantity is this many times its largest value so far, which is looked for at so many
# places. Further out, a quantity like exp(3 x) would weigh the round-off of the tail more than the tail
# itself.
_MOST_WEIGHT, _LOOKS = 1e4, 65
# Of an axis that has grown this much and still asks for more, the tail falls off like a power.
_POWER_TAIL_GROWTH = 3
# A table may end just beyond the law. A trial there moves by this share of the axis, to spare the core.
_SHORT_TRIAL = 0.04
_ROUNDING = 1e-6


def extended(box: Box, i: int, axis: Axis, side: int, cells: int) -> Axis:
    """Return an axis with so many more cells at an open end, and else the same nodes if no wall is met.

    Where the model has no value beyond the end, it gets a few cells fewer instead, which changes more. An end
    that stops short of an absorbing wall absorbs in its place, for a mirror would show none of that loss.
    """
    cells = max(min(cells, math.floor(_furthest_cells(box, i, axis, side))), 1)

    def moved(count: int) -> Axis:
        ends = [axis.lower, axis.upper]
        ends[side] = _moved_out(axis, side, count)
        wider = box.between(i, axis, *ends)
        kind = wider.ends[side]
        if kind is Boundary.OPEN and not box.follows(i) and _absorbs(box, i, side):
            kind = Boundary.ABSORBING
        if side:
            wider = replace(wider, lower=axis.lower, ends=(axis.ends[0], kind))
        else:
            wider = replace(wider, upper=axis.upper, ends=(kind, axis.ends[1]))
        return wider.with_points(wider.points * wider.step / axis.step)

    wider = moved(cells)
    gained = math.floor((wider.step * wider.points - axis.step * axis.points) / axis.step + _ROUNDING)
    if gained >= cells or wider.ends[side] is not Boundary.OPEN:
        return wider
    end = (axis.lower, axis.upper)[side]
    inside = end + (1 - 2 * side) * _SHORT_TRIAL * (axis.upper - axis.lower)
    fewest = min(math.ceil(abs(axis.index(inside) - axis.index(end))), cells)
    return moved(gained if gained >= fewest else -fewest)


def _absorbs(box: Box, i: int, side: int) -> bool:
    return box.system.states[i].walls[side].is_wall and box.wall(i, side) is Boundary.ABSORBING


def widened(box: Box, i: int, axis: Axis, side: int, share: float) -> Axis:
    """Return an axis with one open end moved out by a `share` of its length, at the same spacing."""
    ends = [axis.lower, axis.upper]
    length = axis.upper - axis.lower
    first_length = float(np.ptp(box.reach(i)))
    if axis.scale is None and length > _POWER_TAIL_GROWTH * first_length:
        core = replace(axis, centre=float(box.spreads[i].quantiles[-1, MEDIAN]), scale=first_length / 2)
        axis = core.with_points(axis.points * core.step * first_length / 2 / axis.step)
    ends[side] = _moved_out(axis, side, min(share * axis.points, _furthest_cells(box, i, axis, side)))
    wider = box.between(i, axis, *ends)
    extent = wider.step * wider.points
    if extent < 1.001 * axis.step * axis.points and wider.ends == axis.ends:
        place = box.first_not_finite(i, ends[side])
        raise box.not_finite_at(i, ends[side] if place is None else place)
    return wider.with_points(extent / axis.step)


def _moved_out(axis: Axis, side: int, cells: float) -> float:
    return float(axis.position(axis.first_index + (axis.points + cells if side else -cells)))


def _furthest_cells(box: Box, i: int, axis: Axis, side: int) -> float:
    """Return by how many cells an end may move out at once."""
    end = (axis.lower, axis.upper)[side]
    furthest = end + (2 * side - 1) * _MOST_GROWTH * (axis.upper - axis.lower)
    cells = min(float(abs(axis.even(furthest) - axis.even(end)) / axis.step), axis.points)
    if box.frame:
        return cells
    steps = np.linspace(0, cells, _LOOKS)
    line = np.append(axis.nodes, [_moved_out(axis, side, each) for each in steps])
    paid = box.system.features + [each.alive for each in box.system.readings.integrands]
    within, beyond = np.split(np.abs(box.along(paid, i, line)), [axis.points], axis=1)
    largest = within.max(axis=1, keepdims=True)
    outgrown = ((beyond > _MOST_WEIGHT * largest) & (largest > 0)).any(axis=0)
    return max(float(steps[outgrown.argmax()]), 1) if outgrown.any() else cells
