"""The first axis for each state: its ends, its map and its points; and how it grows."""

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.roughness import Roughness
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.expressions.functions import degree, number
from fpsolver.expressions.visibility import SCAN, samples_to_see
from fpsolver.pde.geometry.pilot import Pilot
from fpsolver.pde.geometry.spread import MEDIAN, OUTWARD, Spread
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import Frame, Logarithm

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
# Room about the law, as a share of its extent. A wall within the larger share of an end becomes that end.
_ROOM, _NEAR_WALL = 0.01, 0.1
# An axis is stretched only if it is this many widths of the law long, and if that divides its work by this.
_WIDTHS_TO_STRETCH, _GAIN_TO_STRETCH = 40, 4
# The nearest spacing, as a share of the axis, at a wall that absorbs where the noise dies. The error there is
# of first order or less; one state has implicit steps, and can afford the stiffness.
_SINGULAR_SCALE_ALONE, _SINGULAR_SCALE = 1e-7, 1e-2
# The same at a jump that leaves an error of first order, as a share of the early width of the law.
_JUMP_SCALE = 1e-6
# The same in a crowded box: where stiffness is free, as in one state or in a limit, and elsewhere.
_LAYER_ALONE, _LAYER = 1e-4, 1e-2
# An asinh map of this scale is a logarithm.
_LOGARITHMIC_SCALE = 1e-100
# Distances from a wall, as shares of the law's extent, at which the noise and the drift show their powers.
_PROBES = np.array([1e-7, 1e-6])
# An end moves out by at most this many lengths of its axis at once, however that is stretched.
_MOST_GROWTH = 10
# Of an axis that has grown this much and still asks for more, the tail falls off like a power.
_POWER_TAIL_GROWTH = 3


def _moved_out(axis: Axis, side: int, cells: float) -> float:
    return float(axis.position(axis.first_index + (axis.points + cells if side else -cells)))


def _furthest_cells(axis: Axis, side: int) -> float:
    """Return by how many cells an end may move out at once. Towards the wall of a logarithm, any will do."""
    end = (axis.lower, axis.upper)[side]
    furthest = end + (2 * side - 1) * _MOST_GROWTH * (axis.upper - axis.lower)
    return float(abs(axis.even(furthest) - axis.even(end)) / axis.step)


class Box:
    """Where the law lives, in the coordinates of a frame or in the states themselves.

    It reaches so many standard `deviations` from the middle. `others` are more clouds that it has to hold,
    each of the shape (times, states, particles). `to_exits` makes it reach every absorbing wall, however far.
    A `crowded` box has its nodes close together at the walls and at the start, whatever the cloud suggests.
    """

    def __init__(
        self,
        system: System,
        pilot: Pilot,
        deviations: float,
        frame: Frame | None = None,
        others: tuple[Array, ...] = (),
        *,
        to_exits: bool = False,
        crowded: bool = False,
    ) -> None:
        self.system = system
        self.pilot = pilot
        self.frame = frame
        self._deviations = deviations
        self._others = others
        self._to_exits = to_exits
        self._crowded = crowded
        self._count = len(system.states)
        looks = np.linspace(0.02 if system.absorbs else 0.05, 1, _LOOKS) * pilot.times[-1]
        self._looks = np.searchsorted(pilot.times, looks * (1 - 1e-9))
        # At this time and this point, no term should vanish by accident.
        self._time = 0.63 * min(system.horizon, system.closing_time)
        self._middle = system.wrapped(np.median(pilot.clouds[-1], axis=1))
        self.clouds = pilot.clouds
        if frame:
            self.clouds = np.array(
                [frame.from_states(*record) for record in zip(pilot.times, pilot.clouds, strict=True)]
            )
        self.spreads = [Spread.of(self.clouds[:, i]) for i in range(self._count)]

    def _follows(self, i: int) -> bool:
        """Return whether a frame carries a state with the law, clear of its walls."""
        return self.frame is not None and i in self.frame.carried and not self.system.states[i].moving

    def _along(self, expressions: list[Expr], i: int, line: Any) -> Array:
        """Return some expressions along one state, with the others at the middle of the law."""
        point = [line if j == i else x for j, x in enumerate(self._middle)]
        return self.system.evaluate(expressions, self._time, point)

    @cached_property
    def logarithms(self) -> list[Logarithm | None]:
        """For each state, a wall that it cannot reach because its noise scales with the distance, or None."""
        return [
            next(filter(None, (self._logarithm(i, side) for side in (0, 1))), None)
            for i in range(self._count)
        ]

    def _logarithm(self, i: int, side: int) -> Logarithm | None:
        state = self.system.states[i]
        cloud = self.pilot.clouds[:, i]
        inward = 1 - 2 * side
        if state.moving or not state.walls[side].is_wall or self.system.diffusion[i, i] == 0:
            return None
        distances = inward * (cloud[0] - state.ends[side])
        starts_clear = distances.min() > 0.1 * np.median(distances) > 0
        if not (starts_clear and self._wall(i, side) is Boundary.NATURAL):
            return None
        return Logarithm(state.ends[side], inward) if self._near_wall(i, side)[0] else None

    def _near_wall(self, i: int, side: int) -> tuple[bool, bool]:
        """Apply Feller's test at a small distance s: return whether D falls like s^2, and whether f s
        >= D."""
        inward = 1 - 2 * side
        s = np.ptp(self.pilot.clouds[:, i]) * _PROBES
        pair = [self.system.drift[i] * inward, self.system.diffusion[i, i]]
        drift, diffusion = self._along(pair, i, self.system.states[i].ends[side] + inward * s)
        quadratic = diffusion[1] >= 0.99 * (s[1] / s[0]) ** 2 * diffusion[0]
        return quadratic, drift[0] * s[0] >= 0.9999 * diffusion[0]

    def _wall(self, i: int, side: int) -> Boundary:
        """Return the condition that the grid needs at a wall.

        Where the noise dies and the drift points inward it needs none, unless the wall absorbs and paths
        reach it.
        """
        state = self.system.states[i]
        if state.moving or not self.system.noise_dies(i, side):
            return state.walls[side]
        drift = self.system.drift[i] * (1 - 2 * side)
        wall = state.ends[side]
        push = drift.xreplace({state.symbol: number(wall)})
        if push.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):  # as x log(x) is at zero
            push = drift.xreplace(
                {state.symbol: number(wall + (1 - 2 * side) * _PROBES[0] * np.ptp(self.pilot.clouds[:, i]))}
            )
        cloud = self.pilot.clouds[self._looks, :, :64].swapaxes(0, 1)
        history = self.system.control_history
        extremes = np.stack([history.min(axis=0), history.max(axis=0)], axis=1)[..., None, None]
        if not (
            self.system.evaluate([push], self.pilot.times[self._looks, None], cloud, extremes) >= 0
        ).all():
            return state.walls[side]
        absorbs = state.walls[side] is Boundary.ABSORBING and not any(self._near_wall(i, side))
        return Boundary.ABSORBING if absorbs else Boundary.NATURAL

    def axis(self, i: int) -> Axis:
        """Return the axis of a state, with as many points as a first grid should have."""
        shape = self._shape(i)
        (fewest, most) = _FIRST_POINTS[self._count]
        wanted = _POINTS_PER_WIDTH[self._count] * self._widths_across(i, shape) * self.spreads[i].spreads
        return shape.with_points(max(np.clip(wanted, fewest, most), self._points_to_see(i, shape)))

    def with_margin(self, i: int, axis: Axis, cells: float) -> Axis:
        """Return an axis with the same spacing, and at least so many cells beyond the core of the law."""
        if Boundary.OPEN not in axis.ends:
            return axis
        wanted = axis.from_even(axis.even(self.spreads[i].core) + OUTWARD * cells * axis.step)
        wider = self.between(i, axis, min(axis.lower, wanted[0]), max(axis.upper, wanted[1]))
        return wider.with_points(wider.points * wider.step / axis.step)

    def resolving_points(self, i: int, axis: Axis) -> float:
        """Return the points that resolve the law itself along an axis. Its means seldom need so many."""
        system = self.system
        x = self.system.symbols[i]
        paid = system.features + [each.alive for each in system.readings.integrands]
        # Low moments of a state that acts on nothing are exact on any grid.
        if not (
            system.diffusion.has(x) or any(e.has(x) for e in (*system.drift, system.exit_rate)) or axis.walled
        ) and all(degree(e, {x}) <= _EXACT_MOMENTS for e in paid):
            return 0.0
        return _RESOLVING_POINTS * self._widths_across(i, axis) * self.spreads[i].spreads * self._thinness[i]

    @cached_property
    def _thinness(self) -> Array:
        """For each axis, the width of the law over its width at given values of the other states, in the
        median.
        """
        unit = np.eye(self._count)
        correlations = [
            np.nan_to_num(np.corrcoef(cloud)) * (1 - unit) + 1.001 * unit
            for cloud in self.clouds[self._looks]
        ]
        return np.median(np.sqrt(np.linalg.inv(correlations).diagonal(axis1=1, axis2=2)), axis=0)

    def reach(self, i: int, logarithm: Logarithm | None = None) -> Array:
        """Return the lower and the upper end that hold the law along a state, or along its `logarithm`."""
        if logarithm is None:
            spreads = [self.spreads[i], *(Spread.of(other[:, i]) for other in self._others)]
        else:
            spreads = [Spread.of(logarithm.of(clouds[:, i])) for clouds in (self.clouds, *self._others)]
        ends = np.array([spread.reach(self._deviations) for spread in spreads])
        lower = ends.min()
        upper = ends.max()
        # A state that never moves still needs some room, and so does a start on the very edge.
        room = _ROOM * (upper - lower) if upper - lower > 1e-13 * abs(upper) else max(abs(upper), 1) / 2
        ends = np.array([lower - room, upper + room])
        return ends if logarithm is None else np.sort(logarithm.undone(ends))

    def _with_exits(self, i: int, ends: Array) -> Array:
        """Return ends that also hold the places where mass comes back, and any walls that they must reach."""
        system = self.system
        places = list(ends)
        for exit, taken in zip(system.exits, self.pilot.taken, strict=True):
            if exit.wall is None:
                continue
            wall = system.states[exit.wall.axis].ends[exit.wall.side]
            unreachable = (logarithm := self.logarithms[i]) and logarithm.wall == wall
            if (taken or self._to_exits) and exit.wall.axis == i and not unreachable:
                places.append(wall)
            if exit.destination and exit.destination[i] != system.symbols[i]:
                x = [wall if j == exit.wall.axis else row for j, row in enumerate(self.clouds[-1])]
                landings = system.evaluate([exit.destination[i]], 0.0, x)
                room = _NEAR_WALL * np.ptp(ends) * (self.logarithms[i] is None)
                places += [landings.min() - room, landings.max() + room]
        return np.array([min(places), max(places)])

    def _shape(self, i: int) -> Axis:
        state = self.system.states[i]
        axis = Axis(state.name, state.lower, state.upper, 1, state.walls)
        if state.periodic and not self._follows(i):
            return axis
        if not self._follows(i) and (logarithm := self.logarithms[i]):
            ends = self._with_exits(i, self.reach(i, logarithm))
            if (ends != logarithm.wall).all():
                axis = self.between(i, replace(axis, centre=logarithm.wall, scale=_LOGARITHMIC_SCALE), *ends)
                return self._stretched_if_better(i, axis) if self._singularities(i)[0] else axis
        axis = self.between(i, axis, *self._with_exits(i, self.reach(i)))
        return axis if self._follows(i) else self._stretched_if_better(i, axis)

    def _points_to_see(self, i: int, axis: Axis) -> float:
        """Return the points that notice every bump of the model, which could else fall between the nodes of
        all grids.
        """
        system = self.system
        line = axis.position(SCAN + axis.first_index)
        share = 1.0
        if self._follows(i):
            # The frame passes over all that the cloud does, but covers only a part of it at a time.
            seen = self.pilot.clouds[:, i]
            line = seen.min() + SCAN * np.ptp(seen)
            share = 1.5 * np.ptp(seen, axis=1).max() / np.ptp(seen)
        point = system.generic_point(self._time, self._middle)
        samples = samples_to_see(
            system.coefficients + system.features, system.variables, system.symbols[i], line, point
        )
        return min(_POINTS_PER_SAMPLE * samples * share, _MOST_TO_SEE[self._count])

    def _widths_across(self, i: int, axis: Axis) -> float:
        """Return the length of an axis over the width of the law, in the coordinate that is evenly spaced."""
        length = axis.step * axis.points
        quantiles = self.spreads[i].quantiles[self._looks]
        widths = np.diff(axis.even(quantiles), axis=1).min(axis=1) + 1e-5 * length
        # A brief narrow spell hardly matters at the horizon, but it does for the times of first passage.
        narrow = np.sort(widths)[0 if Boundary.ABSORBING in axis.ends else _BRIEF_LOOKS]
        return length / min(widths[-1], narrow)

    def _work(self, i: int, axis: Axis) -> float:
        """Estimate points times stages on an axis that resolves the law: |f|/h for drift, and sqrt(D)/h for
        diffusion.
        """
        axis = axis.with_points(max(32, 2 * self._widths_across(i, axis)))
        line = axis.position(np.linspace(0, axis.points - 1, 129))
        f, d = self._along([self.system.drift[i], self.system.diffusion[i, i]], i, line)
        per_width = self.system.horizon / axis.width_at(line)
        stages = np.abs(f) * per_width + 8 * np.sqrt(d * per_width / axis.width_at(line))
        return axis.points * (50 + float(np.nan_to_num(stages).max()))

    def _stretched_if_better(self, i: int, axis: Axis) -> Axis:
        """Return the axis with its nodes crowded at a singular wall or a jump, or at a narrow core if that
        saves work.
        """
        length = axis.upper - axis.lower
        ends = (axis.lower, axis.upper)
        singular = [
            ends[s] for s in (0, 1) if axis.ends[s] is Boundary.ABSORBING and self.system.noise_dies(i, s)
        ]
        singular = singular if self.system.diffusion[i, i] != 0 else []
        scale = length * (_SINGULAR_SCALE_ALONE if self._count == 1 else _SINGULAR_SCALE)
        places, needed = self._singularities(i)
        if places:
            logarithm = self.logarithms[i]
            singular = [*([logarithm.wall] if logarithm else []), *places, *singular][:2]
            scale = min(needed, scale) if len(singular) > len(places) else needed
        if singular:
            centre, *twin = sorted(singular)
            return replace(axis, centre=centre, scale=scale, twin=twin[0] if twin else None)
        if self._crowded and (crowded := self._crowded_at_layers(i, axis)):
            return crowded
        across = self._widths_across(i, axis)
        medians = self.spreads[i].quantiles[self._looks, MEDIAN]
        held_far = any(Spread.of(other[:, i]).bulk > 2 * self.spreads[i].bulk for other in self._others)
        if across < _WIDTHS_TO_STRETCH or not self.spreads[i].spreads or held_far:
            return axis
        centres = [
            medians[-1],
            medians[0],
            *(end for end, kind in zip(ends, axis.ends, strict=True) if kind.is_wall),
        ]
        scales = length / 2.0 ** np.arange(2, math.log2(across) + 1)
        options = [
            replace(axis, centre=float(c), scale=float(s)) for s, c in itertools.product(scales, centres)
        ]
        works = np.array([self._work(i, option) for option in options])
        mildest = options[int(np.argmax(works <= 1.5 * works.min()))]
        return mildest if works.min() < self._work(i, axis) / _GAIN_TO_STRETCH else axis

    @cached_property
    def roughness(self) -> list[Roughness]:
        ends = (
            np.clip(self._with_exits(i, self.reach(i)), *s.ends) for i, s in enumerate(self.system.states)
        )
        return self.system.roughness([(float(lower), float(upper)) for lower, upper in ends])

    def _singularities(self, i: int) -> tuple[list[float], float]:
        """Return the one or two places that need crowded nodes, if there are so few, and the scale for them.

        They are needles, or in one state the jumps that leave an error of first order.
        """
        if self.frame or self.system.states[i].periodic:
            return [], math.inf
        found, needles = self.roughness[i]
        places = np.sort(found.places[found.jumps])
        # The noise and a callable within it may both show the same jump.
        jumps = places[np.diff(places, prepend=-np.inf) > _PROBES[0] * np.ptp(self.reach(i))]
        if self._count == 1 and 0 < len(jumps) <= 2:
            return jumps.tolist(), min([self._first_width(i), *needles.widths]) * _JUMP_SCALE
        return (
            (needles.places.tolist(), float(needles.widths.min()))
            if 0 < len(needles.places) <= 2
            else ([], math.inf)
        )

    def _first_width(self, i: int) -> float:
        """Return the width of the law when it is first looked at."""
        return float(np.ptp(self.spreads[i].quantiles[self._looks[0]])) or float(np.ptp(self.reach(i)))

    def _crowded_at_layers(self, i: int, axis: Axis) -> Axis | None:
        """Return the axis crowded where a layer too thin for the cloud to show may lie, if there is a place.

        That is at a wall that noise reaches or that absorbs, and in one state also at the start.
        """
        ends = zip((axis.lower, axis.upper), axis.ends, strict=True)
        noisy = i in self.system.diffusion.noisy
        places = [end for end, kind in ends if kind is Boundary.ABSORBING or (kind.is_wall and noisy)]
        if self._count == 1 and not axis.periodic:
            places = [
                *places[: 2 - bool(np.ptp(self.clouds[0, i]) == 0)],
                float(np.median(self.clouds[0, i])),
            ]
        if not places:
            return None
        centre, *twin = sorted(set(places[:2]))
        scale = (axis.upper - axis.lower) * (_LAYER_ALONE if self._count == 1 or self._to_exits else _LAYER)
        return replace(axis, centre=centre, scale=scale, twin=twin[0] if twin else None)

    def crowded(self) -> "Box":
        return Box(
            self.system,
            self.pilot,
            self._deviations,
            self.frame,
            self._others,
            to_exits=self._to_exits,
            crowded=True,
        )

    def between(self, i: int, axis: Axis, lower: float, upper: float) -> Axis:
        """Return an axis with new ends, cut short at a wall or where the model stops being finite."""
        if self._follows(i):
            return replace(axis, lower=float(lower), upper=float(upper), ends=(Boundary.OPEN, Boundary.OPEN))
        state = self.system.states[i]
        ends = [lower, upper]
        kinds = [Boundary.OPEN, Boundary.OPEN]
        for side, wall in enumerate(state.ends):
            logarithm = self.logarithms[i]
            crowded = axis.scale and wall in (axis.centre, axis.twin)
            unreachable = (
                crowded and logarithm and logarithm.wall == wall and (1 - 2 * side) * (ends[side] - wall) > 0
            )
            if (1 - 2 * side) * (ends[side] - wall) <= _NEAR_WALL * (upper - lower) and not unreachable:
                ends[side], kinds[side] = wall, self._wall(i, side)
            elif not state.moving:
                ends[side] = self._finite_until(i, ends[side])
        return replace(axis, lower=float(ends[0]), upper=float(ends[1]), ends=(kinds[0], kinds[1]))

    def _finite_until(self, i: int, end: float) -> float:
        system = self.system
        line = np.linspace(self._middle[i], end, 1025)
        held = [e for e in system.coefficients + system.features if e.has(system.symbols[i])]
        finite = np.isfinite(self._along(held, i, line)).all(axis=0)
        if finite.all():
            return end
        last = int(np.argmin(finite))
        (lowest, highest) = self.spreads[i].extremes
        if last == 0 or lowest <= line[last] <= highest:
            raise self._not_finite_at(i, line[last])
        return float(line[last - 1])

    def _not_finite_at(self, i: int, x: float) -> InputError:
        point = [x if j == i else value for j, value in enumerate(self._middle)]
        return self.system.not_finite(self._time, point)

    def extended(self, i: int, axis: Axis, side: int, cells: int) -> Axis:
        """Return an axis with so many more cells at an open end, and else the same nodes if no wall is met.

        Where the model has no value beyond the end, it gets fewer cells instead, which changes more. An end
        that stops short of an absorbing wall absorbs in its place, for a mirror would show none of that loss.
        """

        cells = max(min(cells, math.floor(_furthest_cells(axis, side))), 1)

        def moved(count: int) -> Axis:
            ends = [axis.lower, axis.upper]
            ends[side] = _moved_out(axis, side, count)
            wider = self.between(i, axis, *ends)
            kind = wider.ends[side]
            if kind is Boundary.OPEN and not self._follows(i) and self._absorbs(i, side):
                kind = Boundary.ABSORBING
            kept = {"lower": axis.lower} if side else {"upper": axis.upper}
            wider = replace(wider, **kept, ends=(axis.ends[0], kind) if side else (kind, axis.ends[1]))
            return wider.with_points(wider.points * wider.step / axis.step)

        wider = moved(cells)
        stuck = wider.ends == axis.ends and wider.points < axis.points + cells / 2
        return moved(-cells) if stuck else wider

    def _absorbs(self, i: int, side: int) -> bool:
        return self.system.states[i].walls[side].is_wall and self._wall(i, side) is Boundary.ABSORBING

    def widened(self, i: int, axis: Axis, side: int, share: float) -> Axis:
        """Return an axis with one open end moved out by a `share` of its length, at the same spacing."""
        ends = [axis.lower, axis.upper]
        length = axis.upper - axis.lower
        first_length = float(np.ptp(self.reach(i)))
        if axis.scale is None and length > _POWER_TAIL_GROWTH * first_length:
            core = replace(axis, centre=float(self.spreads[i].quantiles[-1, MEDIAN]), scale=first_length / 2)
            axis = core.with_points(axis.points * core.step * first_length / 2 / axis.step)
        ends[side] = _moved_out(axis, side, min(share * axis.points, _furthest_cells(axis, side)))
        wider = self.between(i, axis, *ends)
        extent = wider.step * wider.points
        if extent < 1.001 * axis.step * axis.points and wider.ends == axis.ends:
            raise self._not_finite_at(i, ends[side])
        return wider.with_points(extent / axis.step)
