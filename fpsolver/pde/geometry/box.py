"""Where the law lives along each state, and what the ends of an axis there must be."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.complaints import not_finite
from fpsolver.core.roughness import Roughness
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.expressions.functions import number
from fpsolver.expressions.tabulated import Tabulated
from fpsolver.pde.geometry.pilot import Pilot
from fpsolver.pde.geometry.spread import Spread
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import Frame, Logarithm

# The law's width is looked at so many times. Without absorption, the few narrowest of them do not count.
_LOOKS, _BRIEF_LOOKS = 20, 4
# Room about the law, as a share of its extent. A wall within the larger share of an end becomes that end.
_ROOM, _NEAR_WALL = 0.01, 0.1
# Distances from a wall, as shares of the law's extent, at which the noise and the drift show their powers.
_PROBES = np.array([1e-7, 1e-6])
# The way to an end is looked at in so many steps.
_FINITE_SCAN = 1024


class Box:
    """Where the law lives, in the coordinates of a frame or in the states themselves.

    It reaches so many standard `deviations` from the middle. `others` are more clouds that it has to hold,
    each of the shape (times, states, particles). `to_exits` makes it reach every absorbing wall, however far.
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
    ) -> None:
        self.system = system = system.with_inputs(pilot.inputs) if system.coupling else system
        self.pilot = pilot
        self.frame = frame
        self._deviations = deviations
        self.others = others
        self.to_exits = to_exits
        self.count = len(system.states)
        looks = np.linspace(0.02 if system.absorbs else 0.05, 1, _LOOKS) * pilot.times[-1]
        self.looks = np.searchsorted(pilot.times, looks * (1 - 1e-9))
        # At this time and this point, no term should vanish by accident.
        self.time = 0.63 * min(system.horizon, system.closing_time)
        self.middle = system.wrapped(np.median(pilot.clouds[-1], axis=1))
        self.clouds = pilot.clouds
        if frame:
            self.clouds = np.array(
                [frame.from_states(*record) for record in zip(pilot.times, pilot.clouds, strict=True)]
            )
        self.spreads = [Spread.of(self.clouds[:, i]) for i in range(self.count)]

    def follows(self, i: int) -> bool:
        """Return whether a frame carries a state with the law, clear of its walls."""
        return self.frame is not None and i in self.frame.carried and not self.system.states[i].moving

    @property
    def keeps_its_walls(self) -> bool:
        """Whether no frame carries a state clear of a wall, which paths from other starts might reach."""
        followed = (i for i in range(self.count) if self.follows(i))
        return all(
            sum(w.is_wall for w in self.system.states[i].walls) <= bool(self.logarithms[i]) for i in followed
        )

    def along(self, expressions: list[Expr], i: int, line: Any) -> Array:
        """Return some expressions along one state, with the others at the middle of the law."""
        point = [line if j == i else x for j, x in enumerate(self.middle)]
        return self.system.evaluate(expressions, self.time, point)

    @cached_property
    def logarithms(self) -> list[Logarithm | None]:
        """For each state, a wall that it cannot reach because its noise scales with the distance, or None."""
        return [
            next(filter(None, (self._logarithm(i, side) for side in (0, 1))), None) for i in range(self.count)
        ]

    def _logarithm(self, i: int, side: int) -> Logarithm | None:
        state = self.system.states[i]
        cloud = self.pilot.clouds[:, i]
        inward = 1 - 2 * side
        if state.moving or not state.walls[side].is_wall or self.system.diffusion[i, i] == 0:
            return None
        distances = inward * (cloud[0] - state.ends[side])
        starts_clear = distances.min() > 0.1 * np.median(distances) > 0
        if not (starts_clear and self.wall(i, side) is Boundary.NATURAL):
            return None
        return Logarithm(state.ends[side], inward) if self._near_wall(i, side)[0] else None

    def least_extent(self, i: int) -> float:
        """Return the early extent of the cloud, or the start's distance from a wall if that is less.

        A law that grows through many decades meets its wall while it is still small.
        """
        cloud = self.pilot.clouds[:, i]
        distances = np.abs(np.median(cloud[0]) - self.system.states[i].ends)
        early = np.ptp(cloud[: self.looks[0] + 1])
        return float(min([*distances[distances > 0], early or np.ptp(cloud)]))

    def _near_wall(self, i: int, side: int) -> tuple[bool, bool]:
        """Apply Feller's test at a small distance s: return whether D falls like s^2, and whether f s
        >= D."""
        inward = 1 - 2 * side
        s = self.least_extent(i) * _PROBES
        pair = [self.system.drift[i] * inward, self.system.diffusion[i, i]]
        drift, diffusion = self.along(pair, i, self.system.states[i].ends[side] + inward * s)
        quadratic = diffusion[1] >= 0.99 * (s[1] / s[0]) ** 2 * diffusion[0]
        return quadratic, drift[0] * s[0] >= 0.9999 * diffusion[0]

    def wall(self, i: int, side: int) -> Boundary:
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
                {state.symbol: number(wall + (1 - 2 * side) * _PROBES[0] * self.least_extent(i))}
            )
        cloud = self.pilot.clouds[self.looks, :, :64].swapaxes(0, 1)
        history = self.system.control_history
        extremes = np.stack([history.min(axis=0), history.max(axis=0)], axis=1)[..., None, None]
        if not (self.system.evaluate([push], self.pilot.times[self.looks, None], cloud, extremes) >= 0).all():
            return state.walls[side]
        absorbs = state.walls[side] is Boundary.ABSORBING and not any(self._near_wall(i, side))
        return Boundary.ABSORBING if absorbs else Boundary.NATURAL

    @cached_property
    def thinness(self) -> Array:
        """For each axis, the width of the law over its width at given values of the other states, in the
        median.
        """
        unit = np.eye(self.count)
        correlations = [
            np.nan_to_num(np.corrcoef(cloud)) * (1 - unit) + 1.001 * unit for cloud in self.clouds[self.looks]
        ]
        return np.median(np.sqrt(np.linalg.inv(correlations).diagonal(axis1=1, axis2=2)), axis=0)

    def reach(self, i: int, logarithm: Logarithm | None = None) -> Array:
        """Return the lower and the upper end that hold the law along a state, or along its `logarithm`."""
        if logarithm is None:
            spreads = [self.spreads[i], *(Spread.of(other[:, i]) for other in self.others)]
        else:
            spreads = [Spread.of(logarithm.of(clouds[:, i])) for clouds in (self.clouds, *self.others)]
        ends = np.array([spread.reach(self._deviations) for spread in spreads])
        lower = ends.min()
        upper = ends.max()
        # A state that never moves still needs some room, and so does a start on the very edge.
        room = _ROOM * (upper - lower) if upper - lower > 1e-13 * abs(upper) else max(abs(upper), 1) / 2
        ends = np.array([lower - room, upper + room])
        return ends if logarithm is None else np.sort(logarithm.undone(ends))

    def with_exits(self, i: int, ends: Array) -> Array:
        """Return ends that also hold the places where mass comes back, and any walls that they must reach."""
        system = self.system
        places = list(ends)
        for exit, taken in zip(system.exits, self.pilot.taken, strict=True):
            if exit.wall is None:
                continue
            wall = system.states[exit.wall.axis].ends[exit.wall.side]
            unreachable = (logarithm := self.logarithms[i]) and logarithm.wall == wall
            if (taken or self.to_exits) and exit.wall.axis == i and not unreachable:
                places.append(wall)
            if exit.destination and exit.destination[i] != system.symbols[i]:
                x = [wall if j == exit.wall.axis else row for j, row in enumerate(self.clouds[-1])]
                landings = system.evaluate([exit.destination[i]], 0.0, x)
                room = _NEAR_WALL * np.ptp(ends) * (self.logarithms[i] is None)
                places += [landings.min() - room, landings.max() + room]
        return np.array([min(places), max(places)])

    @cached_property
    def roughness(self) -> list[Roughness]:
        ends = (np.clip(self.with_exits(i, self.reach(i)), *s.ends) for i, s in enumerate(self.system.states))
        return self.system.roughness([(float(lower), float(upper)) for lower, upper in ends])

    def between(self, i: int, axis: Axis, lower: float, upper: float) -> Axis:
        """Return an axis with new ends, cut short at a wall or where the model stops being finite."""
        if self.follows(i):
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
            near = (1 - 2 * side) * (ends[side] - wall) <= _NEAR_WALL * (upper - lower) and not unreachable
            if near and not self._has_no_value_short_of(i, wall):
                ends[side], kinds[side] = wall, self.wall(i, side)
            elif not state.moving:
                ends[side] = self._finite_until(i, ends[side])
        return replace(axis, lower=float(ends[0]), upper=float(ends[1]), ends=(kinds[0], kinds[1]))

    def _has_no_value_short_of(self, i: int, wall: float) -> bool:
        """Return whether a table ends before a wall. A formula may well have no value on the wall itself."""
        tabulated = [e for e in self.system.coefficients + self.system.features if e.has(Tabulated)]
        inside = wall + _PROBES[0] * (self.middle[i] - wall)
        return not self.system.states[i].moving and bool(np.isnan(self.along(tabulated, i, inside)).any())

    def _finite_until(self, i: int, end: float) -> float:
        if (place := self.first_not_finite(i, end)) is None:
            return end
        (lowest, highest) = self.spreads[i].extremes
        if place == self.middle[i] or lowest <= place <= highest:
            raise self.not_finite_at(i, place)
        return place - (end - self.middle[i]) / _FINITE_SCAN

    def first_not_finite(self, i: int, end: float) -> float | None:
        """Return where the model first has no value, on the way from the middle of the law to an end."""
        system = self.system
        line = np.linspace(self.middle[i], end, _FINITE_SCAN + 1)
        held = [e for e in system.coefficients + system.features if e.has(system.symbols[i])]
        finite = np.isfinite(self.along(held, i, line)).all(axis=0)
        return None if finite.all() else float(line[np.argmin(finite)])

    def not_finite_at(self, i: int, x: float) -> InputError:
        point = [x if j == i else value for j, value in enumerate(self.middle)]
        return not_finite(self.system, self.time, point)
