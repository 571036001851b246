"""The first grid for a problem, and how its box grows."""

import itertools
import math
from dataclasses import replace

import numpy as np
import sympy

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.model.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.model.visibility import SCAN, generic_control, samples_to_see
from fpsolver.pde.accuracy.pilot import Pilot, survey
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid

# By the number of states: the fewest and the most points that a first grid has on an axis.
_FIRST_POINTS = {1: (48, 2048), 2: (32, 96), 3: (24, 48), 4: (18, 20)}
_MOST_TO_SEE = {1: 8192, 2: 512, 3: 96, 4: 32}
_POINTS_PER_WIDTH = {1: 3.0, 2: 2.0, 3: 1.5, 4: 1.0}
_LONG_RUN = 64
_MOST_GROWTH = 3


class Box:
    """Where the law lives under one control, and where the model stops being finite."""

    def __init__(self, problem: Problem, control: Array, rtol: float, *, stationary: bool = False) -> None:
        self.problem, self.control, self.stationary = problem, control, stationary
        self._deviations = math.sqrt(2 * math.log(3e3 / min(max(rtol, 1e-12), 1e-2)))
        self.survey = survey(problem, control, problem.horizon * (_LONG_RUN if stationary else 1))
        self._reach = self.survey.reach(self._deviations)
        self._other_wells = [False] * len(problem.states)
        if stationary:
            self._reach_other_wells()
        times = np.linspace(0.02 if problem.absorbing_walls else 0.05, 1, 20) * self.survey.times[-1]
        self._quantiles = self.survey.quantiles[np.searchsorted(self.survey.times, times * (1 - 1e-9))]
        middle = [
            state.wrapped(x) for state, x in zip(problem.states, self._quantiles[-1, :, 2], strict=True)
        ]
        self._typical = np.concatenate([[0.63 * problem.horizon], middle, control[len(control) * 5 // 8]])

    def _reach_other_wells(self) -> None:
        """In the long run the law also fills wells that the cloud would take ages to find."""
        middle, half = self._reach.mean(axis=1, keepdims=True), np.diff(self._reach, axis=1)
        ranges = np.array([[state.lower, state.upper] for state in self.problem.states])
        horizon = self.problem.horizon * _LONG_RUN
        for times_wider in (30, 4, 1):
            start = np.clip(middle + half * [-times_wider, times_wider], ranges[:, :1], ranges[:, 1:])
            try:
                far = survey(self.problem, self.control, horizon, start)
            except InputError:
                continue
            # From too far out, a stiff motion uses up the cloud's steps before it has come back.
            if far.times[-1] > self.survey.times[-1] / 2:
                break
        else:
            return
        ends = Pilot(far.times[-1:], far.quantiles[-1:], far.tails[-1:], far.extremes[-1:])
        halfway, end, own = np.ptp(
            [far.quantiles[len(far.times) // 2], far.quantiles[-1], self.survey.quantiles[-1]], axis=2
        )
        self._other_wells = list((end > 3 * own) & (end > 0.98 * halfway))
        found = np.clip(ends.reach(self._deviations), start[:, :1], start[:, 1:])
        self._reach = np.column_stack(
            [np.minimum(self._reach, found)[:, 0], np.maximum(self._reach, found)[:, 1]]
        )

    def grid(self, scheme: str, points: tuple[int, ...] | None = None) -> Grid:
        grid = Grid(tuple(self._axis(i) for i in range(len(self.problem.states))), scheme)
        return grid if points is None else grid.with_points(points)

    def _axis(self, i: int) -> Axis:
        state, count = self.problem.states[i], len(self.problem.states)
        axis = Axis(state.name, state.lower, state.upper, 1, state.walls)
        if not state.periodic:
            lower, upper = self._reach[i]
            # A state that never moves still needs some room, and so does a start on the very edge.
            room = 0.04 * (upper - lower) if upper - lower > 1e-9 * abs(upper) else max(abs(upper), 1) / 2
            axis = self._stretched_if_better(i, self._between(i, axis, lower - room, upper + room))
        fewest, most = _FIRST_POINTS[count]
        points = np.clip(
            _POINTS_PER_WIDTH[count] * self._widths_across(i, axis) * self._spreads(i), fewest, most
        )
        expressions = [e for _, e in self.problem.coefficients + self.problem.features]
        point = np.concatenate([self._typical[: 1 + count], generic_control(self.control)])
        seen = samples_to_see(
            self.problem, expressions, state.symbol, axis.position(SCAN + axis.first_index), point
        )
        return axis.with_points(max(points, min(1.8 * seen, _MOST_TO_SEE[count])))

    def _widths_across(self, i: int, axis: Axis) -> float:
        """The length of the axis over the width of the law, in the coordinate that is evenly spaced."""
        blur = 1e-5 * (axis.upper - axis.lower) * np.arange(-2, 3)
        widths = np.diff(axis.even(self._quantiles[:, i] + blur), axis=1).min(axis=1)
        # A brief narrow spell hardly matters at the horizon, but it does for the times of first passage.
        narrow = np.sort(widths)[0 if "absorbing" in axis.ends else 4]
        return axis.step * axis.points / min(widths[-1], narrow)

    def _work(self, i: int, axis: Axis) -> float:
        """Roughly, the points times the stages that it takes to resolve the law on this axis."""
        axis = axis.with_points(max(32, 2 * self._widths_across(i, axis)))
        line = axis.position(np.linspace(0, axis.points - 1, 129))
        at = [line if j == 1 + i else value for j, value in enumerate(self._typical)]
        f, d = values([self.problem.drift[i], self.problem.diffusion[i, i]], self.problem.variables, *at)
        per_width = self.problem.horizon / axis.width_at(line)
        rates = np.abs(f) * per_width + 8 * np.sqrt(d * per_width / axis.width_at(line))
        return axis.points * (50 + float(np.nan_to_num(rates).max()))

    def _stretched_if_better(self, i: int, axis: Axis) -> Axis:
        """Nodes crowd where a law is narrow, if it also has long tails or starts far wider."""
        singular = [s for s in (0, 1) if axis.ends[s] == "absorbing" and self._noise_dies(i, s)]
        if len(singular) == 1 and self.problem.diffusion[i, i] != 0:
            # The error there is of first order, or less, in the nearest spacing.
            scale = (axis.upper - axis.lower) * (1e-5 if len(self.problem.states) == 1 else 1e-2)
            return replace(axis, centre=(axis.lower, axis.upper)[singular[0]], scale=scale)
        across = self._widths_across(i, axis)
        if across < 40 or not self._spreads(i) or self._other_wells[i]:
            return axis
        walls = [end for end, kind in zip((axis.lower, axis.upper), axis.ends, strict=True) if kind != "open"]
        centres = [self._quantiles[-1, i, 2], self._quantiles[0, i, 2], *walls]
        scales = (axis.upper - axis.lower) / 2.0 ** np.arange(2, math.log2(across) + 1)
        options = [
            replace(axis, centre=float(c), scale=float(s)) for s, c in itertools.product(scales, centres)
        ]
        works = np.array([self._work(i, option) for option in options])
        mildest = options[int(np.argmax(works <= 1.5 * works.min()))]
        return mildest if works.min() < self._work(i, axis) / 8 else axis

    def _spreads(self, i: int) -> bool:
        """False for a state that stays a point, which no spacing resolves or needs to."""
        return bool(np.ptp(self.survey.quantiles[:, i], axis=1).any())

    def _between(self, i: int, axis: Axis, lower: float, upper: float) -> Axis:
        """The axis with new ends, cut short at a wall or where the model stops being finite."""
        state = self.problem.states[i]
        near = 0.1 * (upper - lower)
        ends = (
            self._wall(i, 0) if lower - near <= state.lower else "open",
            self._wall(i, 1) if upper + near >= state.upper else "open",
        )
        lower = self._finite_until(i, lower) if ends[0] == "open" else state.lower
        upper = self._finite_until(i, upper) if ends[1] == "open" else state.upper
        return replace(axis, lower=float(lower), upper=float(upper), ends=ends)

    def _noise_dies(self, i: int, side: int) -> bool:
        state, d = self.problem.states[i], self.problem.diffusion[i, i]
        return bool(d.xreplace({state.symbol: sympy.Float((state.lower, state.upper)[side])}).is_zero)

    def _wall(self, i: int, side: int) -> str:
        """Where the noise dies and the drift turns back, only a wall that absorbs can need a condition."""
        state = self.problem.states[i]
        place, inward = (state.lower, state.upper)[side], 1 - 2 * side
        f, d = self.problem.drift[i] * inward, self.problem.diffusion[i, i]
        push = f.xreplace({state.symbol: sympy.Float(place)})
        if not (self._noise_dies(i, side) and push.is_Number and push.is_nonnegative):
            return state.walls[side]
        # Feller's test: the wall is reached if D falls slower than the square of the distance s, and f s < D.
        s = np.ptp(self._reach[i]) * np.array([1e-7, 1e-6])
        at = [place + inward * s if j == 1 + i else value for j, value in enumerate(self._typical)]
        drift, diffusion = values([f, d], self.problem.variables, *at)
        reached = diffusion[1] < 99 * diffusion[0] and drift[0] * s[0] < 0.9999 * diffusion[0]
        return "absorbing" if reached and state.walls[side] == "absorbing" else "natural"

    def _finite_until(self, i: int, end: float) -> float:
        problem, middle = self.problem, self._typical[1 + i]
        line = np.linspace(middle, end, 1025)
        at = [line if j == 1 + i else value for j, value in enumerate(self._typical)]
        held = [e for _, e in problem.coefficients + problem.features if e.has(problem.symbols[i])]
        finite = np.isfinite(values(held, problem.variables, *at)).all(axis=0)
        if finite.all():
            return end
        last, extremes = int(np.argmin(finite)), self.survey.extremes[:, i]
        if last == 0 or extremes.min() <= line[last] <= extremes.max():
            raise self._not_finite_at(i, line[last])
        return float(line[last - 1])

    def _not_finite_at(self, i: int, x: float) -> InputError:
        count = len(self.problem.states)
        point = [x if j == i else value for j, value in enumerate(self._typical[1 : 1 + count])]
        return self.problem.not_finite(self._typical[0], point, self._typical[1 + count :])

    def widened(self, grid: Grid, i: int, side: int, share: float) -> Grid:
        """One open end moved out by `share` of the axis, at the same spacing."""
        axis, ends = grid.axes[i], [grid.axes[i].lower, grid.axes[i].upper]
        first_length = float(np.ptp(self._reach[i]))
        if axis.scale is None and 0 < 4 * first_length < axis.upper - axis.lower and share < 0.3:
            # A thin tail that is still too heavy this far out falls off like a power.
            core = replace(axis, centre=float(self._typical[1 + i]), scale=first_length / 2)
            axis = core.with_points(axis.points * core.step * first_length / 2 / axis.step)
        ends[side] = axis.position(axis.first_index + axis.points * (1 + share if side else -share))
        # On a stretched axis that could be any distance.
        length = axis.upper - axis.lower
        ends[side] = np.clip(
            ends[side], axis.lower - _MOST_GROWTH * length, axis.upper + _MOST_GROWTH * length
        )
        wider = self._between(i, axis, *ends)
        extent = wider.step * wider.points
        if extent < 1.001 * axis.step * axis.points and wider.ends == axis.ends:
            raise self._not_finite_at(i, ends[side])
        return grid.with_axis(i, wider.with_points(extent / axis.step))
