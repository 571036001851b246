"""Takes readings off one grid, each with what that grid alone can tell of its error at that time."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.courses import Followed
from fpsolver.core.crowds import between
from fpsolver.core.probes import Distance, Gauge, Mean, OfMasses, Pair, Probe, Rate, Total
from fpsolver.core.states import Boundary
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import switches
from fpsolver.pde.analyses.divergences import why_infinite
from fpsolver.pde.analyses.solution import (
    ALIASING,
    DOUBTS,
    RANGE,
    SIZE,
    UNRESOLVED_LAW,
    UNSEEN,
    WAVE_ORDER,
    Tangent,
    negative_mass,
)
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.space.stencils import GHOSTS
from fpsolver.pde.stepping.propagator import Propagator

# A jump in a feature errs by its place in a cell, and grids may agree by chance. This is the margin on the
# bound for that.
_ALIASING_SAFETY = 5.0
# A node is near a jump if the feature's eighth difference there has this share of its largest. The law is not
# resolved there if its second difference is this share of it, as for a normal law with a deviation of one
# cell.
_NEAR_JUMP, _SHARP_BEND = 0.02, 0.75
# An expression is looked at on so many points of each axis, and at these distances beyond an open end, in
# lengths of its axis.
_LATTICE, _BEYOND = 9, 2.0 ** np.arange(-4, 20)


class Meter:
    """Reads the law on the grid of a propagator. The totals of its tallies cover the `duration`.

    `met_infinity` tells whether a distance has been infinite.
    """

    def __init__(self, propagator: Propagator, duration: float) -> None:
        self._propagator = propagator
        self._system = propagator.system
        self._grid = propagator.grid
        self._duration = duration
        self._lines = [axis.position(np.linspace(0, axis.points - 1, _LATTICE)) for axis in self._grid.axes]
        self._unseen = functools.cache(self._first_changes)
        self._rough = functools.cache(self._rough_axes)
        self._is_infinite = functools.cache(functools.partial(why_infinite, self._system))
        self.met_infinity = False
        self.rows = DOUBTS + 2 * len(self._grid.axes)

    def read(
        self,
        gauge: Gauge,
        mu: Array,
        totals: Array,
        rates: Array,
        t: float | None = None,
        courses: Sequence[tuple[Followed, Array]] = (),
    ) -> tuple[Array, Array, Tangent]:
        """Return a gauge's statistics, their doubts with the shape (rows, statistics), and their tangent.

        The probes over time come in the `courses`, with their doubts.
        """
        measured = self._propagator.measure(gauge.probes, mu, totals, rates, t, [each for each, _ in courses])
        doubts = np.zeros((len(gauge.probes), self.rows))
        for each, own in courses:
            doubts[each.places] = own
        for k, probe in enumerate(gauge.probes):
            if isinstance(probe, Mean):
                doubts[k] = self._of_mean(probe, mu, t)
            elif isinstance(probe, Total | Rate):
                doubts[k] = self._of_tally(probe, measured[k])
            elif isinstance(probe, OfMasses):
                masses = self._propagator.stepper.exits.on_nodes(mu[None])
                at = np.array([self._system.horizon if t is None else t])
                (measured[k],), (doubts[k],) = self.at_looks(probe, masses, at, 1)
            if t == 0:
                measured[k] = self.at_start(probe, measured[k])
                doubts[k, ALIASING:] *= not (self._point_start and isinstance(probe, Mean))
            self.met_infinity |= isinstance(probe, Distance) and measured[k] == math.inf
        tangent = Tangent(measured, gauge.jacobian(measured))
        slopes = np.abs(tangent.slopes)[..., None]
        # An infinite slope, as of a root at zero, adds nothing where there is no doubt.
        return gauge.values(measured), np.where(doubts > 0, slopes * doubts, 0).sum(axis=1).T, tangent

    def at_start(self, probe: Probe, on_grid: float) -> float:
        """Return a probe at t = 0. A start may lie on the very jump of a feature, where no grid settles."""
        if isinstance(probe, Mean) and self._point_start:
            return float(self._system.evaluate([probe.feature], 0.0, self._point_start)[0])
        if isinstance(probe, Pair) and self._point_start:
            return float(between(self._system, [probe.kernel], 0.0, self._point_start, self._point_start)[0])
        return (
            math.inf if isinstance(probe, Distance) and self._is_infinite(probe, at_start=True) else on_grid
        )

    def at_looks(self, probe: Probe, masses: Array, t: Array, together: int) -> tuple[Array, Array]:
        """Return a mean or a distance at some times, and its doubts with the shape (times, rows).

        So many times lie close `together`, and share the aliasing of the one in their middle.
        """
        grid = self._grid
        found = self._propagator.looks.measure(probe, masses, t, self._system.inputs)
        doubts = np.zeros((len(t), self.rows))
        doubts[:, RANGE] = np.ptp(found.influence.reshape(len(found.influence), -1), axis=1)
        doubts[:, SIZE] = found.size
        doubts[:, ALIASING] = found.aliasing
        if isinstance(probe, Distance):
            return np.where((t > 0) & bool(self._is_infinite(probe)), np.inf, found.values), doubts
        if isinstance(probe, Pair):
            return found.values, doubts
        assert isinstance(probe, Mean)
        doubts[:, UNSEEN] = self._unseen(probe.feature)
        if (rough := self._rough(probe.feature)) or grid.scheme.positive:
            middles = slice(together // 2, None, together)
            pairs = zip(np.broadcast_to(found.influence, masses.shape)[middles], masses[middles], strict=True)
            doubts[:, ALIASING] = np.repeat([_aliasing(grid, rough, *pair) for pair in pairs], together)
        return found.values, doubts

    def infinite(self, values: Array) -> list[int]:
        """Return the places that an infinite distance has made infinite."""
        return np.flatnonzero(np.isinf(values) & self.met_infinity).tolist()

    @functools.cached_property
    def _point_start(self) -> list[float]:
        """The start, if it is one point and no wall takes it at once; else empty."""
        system = self._system
        marginals = [system.initial.marginal(i)[0] for i in range(len(system.states))]
        on_wall = any(
            e.wall and marginals[e.wall.axis][0] == system.states[e.wall.axis].ends[e.wall.side]
            for e in system.exits
        )
        return [] if on_wall or any(map(np.ptp, marginals)) else [float(x[0]) for x in marginals]

    def _of_mean(self, probe: Mean, mu: Array, t: float | None) -> Array:
        grid = self._grid
        feature = self._propagator.feature(probe.feature, t)
        doubts = np.zeros(self.rows)
        doubts[RANGE] = np.ptp(feature)
        doubts[SIZE] = np.abs(feature) @ np.abs(mu)
        doubts[UNSEEN] = self._unseen(probe.feature)
        if (rough := self._rough(probe.feature)) or grid.scheme.positive:
            masses = self._propagator.stepper.exits.landed(mu)
            doubts[ALIASING] = _aliasing(grid, rough, grid.inner(feature), masses)
        return doubts

    def _of_tally(self, probe: Probe, value: float) -> Array:
        assert isinstance(probe, Total | Rate)
        tally = probe.tally
        time = self._duration if isinstance(probe, Total) else 1.0
        doubts = np.zeros(self.rows)
        doubts[SIZE] = abs(value)
        if isinstance(tally, Exit):
            doubts[RANGE] = max(time / self._duration, abs(value))
            return doubts
        prices = [exit.price for exit in self._system.exits if tally.priced and exit.price != 0]
        doubts[RANGE] = abs(value) + sum(np.abs(self._on([price], self._lines)).max() for price in prices)
        doubts[UNSEEN] = time * self._unseen(tally.alive) + sum(map(self._unseen, prices))
        return doubts

    def _rough_axes(self, feature: Expr) -> set[int]:
        rough = rough_axes(self._grid.axes, feature)
        carried = set(self._grid.frame.carried if self._grid.frame else ())
        return rough | carried if rough & carried else rough

    def _on(self, expressions: list[Expr], lines: list[Array]) -> Array:
        """Return some expressions on the product of some lines, just before the horizon."""
        system, frame = self._system, self._grid.frame
        t = system.horizon * (1 - 1e-12)
        x = frame.to_states(t, np.ix_(*lines)) if frame else np.ix_(*lines)
        inside = (
            row if state.moving or state.periodic else np.clip(row, *state.ends)
            for state, row in zip(system.states, x, strict=True)
        )
        return system.evaluate(expressions, t, inside).reshape(len(expressions), -1)

    def _first_changes(self, expression: Expr) -> Array:
        """Return how far an expression changes where it first jumps or kinks beyond each end, or zero.

        No box that stops short of that place can show it, however little its value moves as it grows.
        """
        changes = np.zeros((len(self._lines), 2))
        if not (tests := switches(expression)):
            return changes.ravel()
        sides = self._on(tests, self._lines) > 0
        unmet = sides.all(axis=1) | ~sides.any(axis=1)
        for i, axis in enumerate(self._grid.axes):
            for side in (side for side in (0, 1) if axis.ends[side] is Boundary.OPEN and unmet.any()):
                end = (axis.lower, axis.upper)[side]
                for far in end + (2 * side - 1) * (axis.upper - axis.lower) * _BEYOND:
                    lines = [np.array([end, far]) if j == i else line for j, line in enumerate(self._lines)]
                    read = self._on([expression, *tests], lines)
                    if ((read[1:] > 0) != sides[:, :1])[unmet].any():
                        changes[i, side] = np.ptp(np.nan_to_num(read[0]))
                        break
        return changes.ravel()


def _aliasing(grid: Grid, rough: set[int], feature: Array, masses: Array) -> float:
    """Bound the part of a mean that depends on where a jump or a point lies within its cell."""
    bound = sum(
        max(_ALIASING_SAFETY * _overlap(grid, i, feature, masses), _straddling(i, feature, masses))
        for i in rough
    )
    for i, n in enumerate(grid.shape if grid.scheme.positive else ()):
        # Linear interpolation of a point adds a variance of up to a quarter, by its place in a cell.
        bound += abs((np.diff(feature, 2, axis=i) * masses.take(range(1, n - 1), i)).sum()) / 8
    return float(bound)


def _overlap(grid: Grid, i: int, feature: Array, masses: Array) -> float:
    """Return sum |D8 feature . D8 masses| / 4^8 along one axis, where D8 is the eighth difference."""
    waves = []
    for on_nodes in (feature, masses):
        lines = np.moveaxis(on_nodes, i, 0).reshape(grid.shape[i], -1)
        around = np.vstack([lines, lines[:WAVE_ORDER]]) if grid.axes[i].periodic else lines
        waves.append(np.diff(around, WAVE_ORDER, axis=0))
    return float(np.abs((waves[0] * waves[1]).sum(axis=1)).sum()) / 4**WAVE_ORDER


def _straddling(i: int, feature: Array, masses: Array) -> float:
    """Return the error if the masses beside a jump all belonged on its other side, or zero for a resolved
    law.

    A law that is narrower than a cell along an axis may lie anywhere within that cell.
    """
    feature, masses = (np.moveaxis(a, i, 0).reshape(masses.shape[i], -1) for a in (feature, masses))
    nearness = np.abs(np.diff(np.pad(feature, ((GHOSTS, GHOSTS), (0, 0)), "edge"), WAVE_ORDER, axis=0))
    near = nearness > _NEAR_JUMP * nearness.max()
    bends = np.diff(np.pad(masses, ((1, 1), (0, 0)), "edge"), 2, axis=0)
    nearby = (masses * near).sum(axis=1)
    sharp = np.abs((bends * near).sum(axis=1)).sum() > _SHARP_BEND * np.abs(nearby).sum()
    if not sharp and negative_mass(nearby) <= UNRESOLVED_LAW * np.abs(nearby).sum():
        return 0.0
    beside = np.abs(masses) * near
    return float((np.abs(np.diff(feature, axis=0)) * (beside[1:] + beside[:-1])).sum())
