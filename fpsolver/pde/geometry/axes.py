"""The first axis for each state: its map and its points."""

import itertools
import math
from dataclasses import replace

import numpy as np

from fpsolver.core.states import Boundary
from fpsolver.expressions.functions import degree
from fpsolver.expressions.visibility import SCAN, samples_to_see
from fpsolver.pde.geometry.box import Box
from fpsolver.pde.geometry.spread import MEDIAN, OUTWARD, Spread
from fpsolver.pde.space.axis import Axis

# By the number of states: the fewest and the most points that a first grid has on an axis, the most that it
# spends on seeing a bump in the model, and its points for each width of the law.
_FIRST_POINTS = {1: (48, 2048), 2: (32, 64), 3: (22, 36), 4: (16, 18)}
_MOST_TO_SEE = {1: 8192, 2: 512, 3: 96, 4: 32}
_POINTS_PER_WIDTH = {1: 3.0, 2: 2.0, 3: 1.5, 4: 1.0}
_RESOLVING_POINTS, _EXACT_MOMENTS = 2.0, 4
# The coarsest grid of an error estimate has 1/1.8 as many points, and must see the bump too.
_POINTS_PER_SAMPLE = 1.8
# The law's width is looked at so many times. Without absorption, the few narrowest of them do not count.
_LOOKS, _BRIEF_LOOKS = 20, 4
# An axis is stretched only if it is this many widths of the law long, and if that divides its work by this.
_WIDTHS_TO_STRETCH, _GAIN_TO_STRETCH = 40, 4
# The nearest spacing, as a share of the axis, at a wall that absorbs where the noise dies. The error there is
# of first order or less; one state has implicit steps, and can afford the stiffness.
_SINGULAR_SCALE_ALONE, _SINGULAR_SCALE = 1e-7, 1e-2
# The same at a jump that leaves an error of first order, as a share of the early width of the law.
_JUMP_SCALE = 3e-6
# The same in a crowded box: where stiffness is free, as in one state or in a limit, and elsewhere.
_LAYER_ALONE, _LAYER = 1e-4, 1e-2
# An asinh map of this scale is a logarithm.
_LOGARITHMIC_SCALE = 1e-100
# With no noise to damp it, aliasing needs so many times the usual margin. One state has enough, and four
# cannot afford it.
_UNDAMPED_MARGIN, _WIDE_MARGIN_STATES = 2.0, (2, 3)
# Two jumps within this share of the box are one.
_SAME_PLACE = 1e-7


def first_axis(box: Box, i: int, *, crowded: bool = False) -> Axis:
    """Return the axis of a state, with as many points as a first grid should have.

    A `crowded` one has its nodes close together at the walls and at the start, whatever the cloud suggests.
    """
    shape = _shape(box, i, crowded)
    (fewest, most) = _FIRST_POINTS[box.count]
    wanted = _POINTS_PER_WIDTH[box.count] * _widths_across(box, i, shape) * box.spreads[i].spreads
    return shape.with_points(max(np.clip(wanted, fewest, most), _points_to_see(box, i, shape)))


def with_margin(box: Box, i: int, axis: Axis, cells: float) -> Axis:
    """Return an axis with the same spacing, and at least so many cells beyond the core of the law."""
    if Boundary.OPEN not in axis.ends:
        return axis
    if (
        i not in box.system.diffusion.noisy
        and not (box.frame or axis.scale)
        and box.count in _WIDE_MARGIN_STATES
    ):
        cells *= _UNDAMPED_MARGIN
        if _needs_no_resolving(box, i, axis):
            # Its whole error is the aliasing that reaches an end, so its points are better spent on margins.
            axis = axis.with_points(_FIRST_POINTS[box.count][0] / 2)
            cells *= _UNDAMPED_MARGIN
    wanted = axis.from_even(axis.even(box.spreads[i].core) + OUTWARD * cells * axis.step)
    wider = box.between(i, axis, min(axis.lower, wanted[0]), max(axis.upper, wanted[1]))
    return wider.with_points(wider.points * wider.step / axis.step)


def _needs_no_resolving(box: Box, i: int, axis: Axis) -> bool:
    """Return whether a state acts on nothing and has only low moments taken, which are exact on any grid."""
    system = box.system
    x = system.symbols[i]
    paid = system.features + [each.alive for each in system.readings.integrands]
    acts = system.diffusion.has(x) or any(e.has(x) for e in (*system.drift, system.exit_rate)) or axis.walled
    return not acts and all(degree(e, {x}) <= _EXACT_MOMENTS for e in paid)


def resolving_points(box: Box, i: int, axis: Axis) -> float:
    """Return the points that resolve the law itself along an axis. Its means seldom need so many."""
    if _needs_no_resolving(box, i, axis):
        return 0.0
    return _RESOLVING_POINTS * _widths_across(box, i, axis) * box.spreads[i].spreads * box.thinness[i]


def _shape(box: Box, i: int, crowded: bool) -> Axis:
    state = box.system.states[i]
    axis = Axis(state.name, state.lower, state.upper, 1, state.walls)
    if state.periodic and not box.follows(i):
        return axis
    if not box.follows(i) and (logarithm := box.logarithms[i]):
        ends = box.with_exits(i, box.reach(i, logarithm))
        if (ends != logarithm.wall).all():
            axis = box.between(i, replace(axis, centre=logarithm.wall, scale=_LOGARITHMIC_SCALE), *ends)
            return _stretched_if_better(box, i, axis, crowded) if _singularities(box, i)[0] else axis
    axis = box.between(i, axis, *box.with_exits(i, box.reach(i)))
    return axis if box.follows(i) else _stretched_if_better(box, i, axis, crowded)


def _points_to_see(box: Box, i: int, axis: Axis) -> float:
    """Return the points that notice every bump of the model, which could else fall between the nodes of
    all grids.
    """
    system = box.system
    line = axis.position(SCAN + axis.first_index)
    share = 1.0
    if box.follows(i):
        # The frame passes over all that the cloud does, but covers only a part of it at a time.
        seen = box.pilot.clouds[:, i]
        line = seen.min() + SCAN * np.ptp(seen)
        share = 1.5 * np.ptp(seen, axis=1).max() / np.ptp(seen)
    point = system.generic_point(box.time, box.middle)
    samples = samples_to_see(
        system.coefficients + system.features, system.variables, system.symbols[i], line, point
    )
    if box.count == 1:
        # Nodes that are sparser than the rows of a table sample its kinks at random, and may agree by chance.
        samples = max(samples, 2 * len(box.roughness[i].breaks.places))
    return min(_POINTS_PER_SAMPLE * samples * share, _MOST_TO_SEE[box.count])


def _widths_across(box: Box, i: int, axis: Axis) -> float:
    """Return the length of an axis over the width of the law, in the coordinate that is evenly spaced."""
    length = axis.step * axis.points
    quantiles = box.spreads[i].quantiles[box.looks]
    widths = np.diff(axis.even(quantiles), axis=1).min(axis=1) + 1e-5 * length
    # A brief narrow spell hardly matters at the horizon, but it does for the times of first passage.
    narrow = np.sort(widths)[0 if Boundary.ABSORBING in axis.ends else _BRIEF_LOOKS]
    return length / min(widths[-1], narrow)


def _work(box: Box, i: int, axis: Axis) -> float:
    """Estimate points times stages on an axis that resolves the law: |f|/h for drift, and sqrt(D)/h for
    diffusion.
    """
    axis = axis.with_points(max(32, 2 * _widths_across(box, i, axis)))
    line = axis.position(np.linspace(0, axis.points - 1, 129))
    f, d = box.along([box.system.drift[i], box.system.diffusion[i, i]], i, line)
    per_width = box.system.horizon / axis.width_at(line)
    stages = np.abs(f) * per_width + 8 * np.sqrt(d * per_width / axis.width_at(line))
    return axis.points * (50 + float(np.nan_to_num(stages).max()))


def _stretched_if_better(box: Box, i: int, axis: Axis, crowded: bool) -> Axis:
    """Return the axis with its nodes crowded at a singular wall or a jump, or at a narrow core if that
    saves work.
    """
    length = axis.upper - axis.lower
    ends = (axis.lower, axis.upper)
    singular = [ends[s] for s in (0, 1) if axis.ends[s] is Boundary.ABSORBING and box.system.noise_dies(i, s)]
    singular = singular if box.system.diffusion[i, i] != 0 else []
    scale = length * _SINGULAR_SCALE
    if box.count == 1:
        scale = min(length, box.least_extent(i) / _SINGULAR_SCALE) * _SINGULAR_SCALE_ALONE
    places, needed = _singularities(box, i)
    if places:
        logarithm = box.logarithms[i]
        singular = [*([logarithm.wall] if logarithm else []), *places, *singular]
        scale = min(needed, scale) if len(singular) > len(places) else needed
        singular = list(dict.fromkeys(singular))[:2]
    if singular:
        centre, *twin = sorted(singular)
        return replace(axis, centre=centre, scale=scale, twin=twin[0] if twin else None)
    if crowded and (layered := _crowded_at_layers(box, i, axis)):
        return layered
    if box.count > 1 and i not in box.system.diffusion.noisy and _needs_no_resolving(box, i, axis):
        return axis  # Its moments are exact only on even nodes.
    across = _widths_across(box, i, axis)
    medians = box.spreads[i].quantiles[box.looks, MEDIAN]
    held_far = any(Spread.of(other[:, i]).bulk > 2 * box.spreads[i].bulk for other in box.others)
    if across < _WIDTHS_TO_STRETCH or not box.spreads[i].spreads or held_far:
        return axis
    centres = [
        medians[-1],
        medians[0],
        *(end for end, kind in zip(ends, axis.ends, strict=True) if kind.is_wall),
    ]
    scales = length / 2.0 ** np.arange(2, math.log2(across) + 1)
    options = [replace(axis, centre=float(c), scale=float(s)) for s, c in itertools.product(scales, centres)]
    works = np.array([_work(box, i, option) for option in options])
    mildest = options[int(np.argmax(works <= 1.5 * works.min()))]
    return mildest if works.min() < _work(box, i, axis) / _GAIN_TO_STRETCH else axis


def _singularities(box: Box, i: int) -> tuple[list[float], float]:
    """Return the one or two places that need crowded nodes, if there are so few, and the scale for them.

    They are needles, or in one state the jumps that leave an error of first order.
    """
    if box.frame or box.system.states[i].periodic:
        return [], math.inf
    found, needles = box.roughness[i]
    places = np.sort(found.places[found.jumps])
    # The noise and a callable within it may both show the same jump.
    jumps = places[np.diff(places, prepend=-np.inf) > _SAME_PLACE * np.ptp(box.reach(i))]
    if box.count == 1 and 0 < len(jumps) <= 2:
        return jumps.tolist(), min([_first_width(box, i), *needles.widths]) * _JUMP_SCALE
    return (
        (needles.places.tolist(), float(needles.widths.min()))
        if 0 < len(needles.places) <= 2
        else ([], math.inf)
    )


def _first_width(box: Box, i: int) -> float:
    """Return the width of the law when it is first looked at."""
    return float(np.ptp(box.spreads[i].quantiles[box.looks[0]])) or float(np.ptp(box.reach(i)))


def _crowded_at_layers(box: Box, i: int, axis: Axis) -> Axis | None:
    """Return the axis crowded where a layer too thin for the cloud to show may lie, if there is a place.

    That is at a wall that noise reaches or that absorbs, and in one state also at the start.
    """
    ends = zip((axis.lower, axis.upper), axis.ends, strict=True)
    noisy = i in box.system.diffusion.noisy
    places = [end for end, kind in ends if kind is Boundary.ABSORBING or (kind.is_wall and noisy)]
    if box.count == 1 and not axis.periodic:
        places = [
            *places[: 2 - bool(np.ptp(box.clouds[0, i]) == 0)],
            float(np.median(box.clouds[0, i])),
        ]
    if not places:
        return None
    centre, *twin = sorted(set(places[:2]))
    scale = (axis.upper - axis.lower) * (_LAYER_ALONE if box.count == 1 or box.to_exits else _LAYER)
    return replace(axis, centre=centre, scale=scale, twin=twin[0] if twin else None)
