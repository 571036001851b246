"""The geometries that suit a law: each a box, with or without a moving frame, and a cap on the speed."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.program import Program
from fpsolver.core.states import Boundary
from fpsolver.errors import InputError
from fpsolver.model.problem import Problem
from fpsolver.pde.geometry.box import Box
from fpsolver.pde.geometry.following import following_frame
from fpsolver.pde.geometry.pilot import Feedback, Pilot, pilot
from fpsolver.pde.geometry.spread import OUTWARD, deviations_for
from fpsolver.pde.operator.dynamics import dynamics, frame_numbers, frame_scalars, speeds
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import BetweenWalls
from fpsolver.pde.space.grid import Cap, Grid
from fpsolver.pde.space.stencils import GHOSTS, SCHEMES
from fpsolver.problem.schema import GRID_STATES

# By the number of states: the cells between the core of the law and an open end. The ripples of an unresolved
# law fall from each to the next; in many states cells are dear, and the error estimate asks for those that it
# needs.
_MARGIN_CELLS = {1: 8, 2: 6, 3: 4, 4: 2}
# The fastest of the pilot's particles lies about this many deviations out.
_PILOT_DEVIATIONS = 3.7
# A cap is used if the corners of the box are this much faster than it.
_GAIN_TO_CAP = 1.3
# A moving frame evaluates its coefficients anew for every step, at about the cost of its stencils.
_FRAME_OVERHEAD = 2.0
# One that leaves a state behind seldom makes the law much simpler, and has to promise this much more.
_PARTIAL_FRAME = 5.0
# In one state, implicit steps take over at about the work of so many explicit ones.
_STEPS_ALONE = 1500
# The long run lasts this many horizons. Its cloud takes this share of the usual steps, and so do those from
# afar, which start from a box this many times as wide.
_LONG_RUN, _LONG_EFFORT, _FAR_STARTS = 64, 0.1, (30, 4, 1)
# Such a cloud has found the wells if it ends within this share of its start, and keeps this share of its
# extent over the second half of its run.
_COME_IN, _AT_REST = 0.6, 0.9


@dataclass(frozen=True, eq=False)
class Geometry:
    """`axes` are those of a first grid, and `margins` the cells that any grid has beyond the core of the law
    at each of their ends. `headroom` is the cap over the speed of the pilot's fastest particles."""

    box: Box
    scheme: str
    axes: tuple[Axis, ...]
    margins: Array
    headroom: float

    @classmethod
    def of(cls, box: Box, scheme: str, headroom: float) -> "Geometry":
        axes = tuple(box.axis(i) for i in range(len(box.problem.states)))
        margins = np.full((len(axes), 2), _MARGIN_CELLS[len(axes)] * SCHEMES[scheme].reach / GHOSTS)
        return cls(box, scheme, axes, margins, headroom if len(axes) > 1 and box.pilot.complete else math.inf)

    def grid(
        self, fineness: Sequence[float] | Array | None = None, points: Sequence[int] | None = None
    ) -> Grid:
        """With the spacing of each first axis divided by its `fineness`, or else with just so many points."""
        if points is None:
            each = np.ones(len(self.axes)) if fineness is None else fineness
            axes = tuple(self._with_margin(i, factor) for i, factor in enumerate(each))
        else:
            axes = tuple(axis.with_points(n) for axis, n in zip(self._roomy_axes, points, strict=True))
        resets = tuple(wall for wall in self.box.problem.absorbing_walls if wall.reset)
        return Grid(axes, self.scheme, frame=self.box.frame, cap=self._cap, resets=resets)

    @cached_property
    def _roomy_axes(self) -> tuple[Axis, ...]:
        return self.grid().axes

    def _with_margin(self, i: int, fineness: float) -> Axis:
        axis, step = self.axes[i], self.axes[i].step / fineness
        if Boundary.OPEN in axis.ends:
            wanted = axis.from_even(axis.even(self.box.spreads[i].core) + OUTWARD * self.margins[i] * step)
            axis = self.box.between(i, axis, min(axis.lower, wanted[0]), max(axis.upper, wanted[1]))
        return axis.with_points(axis.points * axis.step / step)

    def padded(self, i: int, side: int, cells: float, grid: Grid) -> "Geometry":
        """With so many more cells at an open end than it has on a grid."""
        axis, margins = grid.axes[i], self.margins.copy()
        margins[i, side] = (
            cells
            + abs(axis.even((axis.lower, axis.upper)[side]) - axis.even(self.box.spreads[i].core[side]))
            / axis.step
        )
        return replace(self, margins=margins)

    def widened(self, i: int, side: int, share: float, grid: Grid) -> "Geometry":
        """With an open end moved out from where it is on a grid, by a share of the axis."""
        own, used = self.axes[i], grid.axes[i]
        start = replace(own, upper=used.upper) if side else replace(own, lower=used.lower)
        wider = self.box.widened(i, start.with_points(start.points * start.step / own.step), side, share)
        return replace(self, axes=(*self.axes[:i], wider, *self.axes[i + 1 :]))

    @cached_property
    def _speeds(self) -> tuple[Array, Array]:
        """At each of the pilot's times, in cells of the first axes: the two speeds of a `Cap` and the whole
        diffusion at the fastest particle. And at a few of those times, the same on a lattice over the box."""
        box, count = self.box, len(self.axes)
        problem, times, t = box.problem, box.pilot.times, graph.scalar("t")
        u = [graph.scalar("control", j) for j in range(len(problem.controls.names))]
        z = [graph.field("z", i) for i in range(count)]
        per_width = [
            graph.field("w", i) if a.scale else graph.node(1 / a.step) for i, a in enumerate(self.axes)
        ]
        carried = box.frame.carried if box.frame else ()
        seen = [
            graph.wrapped(z[i], s.lower, s.length) if s.periodic and i not in carried else z[i]
            for i, s in enumerate(problem.states)
        ]
        drift, diffusion, *_ = dynamics(problem, box.frame, 0, t, u, seen)
        largest = [
            *speeds(drift, diffusion, per_width),
            graph.total(diffusion[i, i] * w * w for i, w in enumerate(per_width)),
        ]
        tables = [z, [graph.field("w", i) for i in range(count)]]
        program = Program([t, *u, *frame_scalars(box.frame, 0)], tables, largest=largest)
        before = times * (1 - 1e-9)
        controls = box.control[
            np.minimum(before / problem.horizon * len(box.control), len(box.control) - 1).astype(int)
        ]
        rows = np.column_stack([before, controls, *([frame_numbers(box.frame, before)] if box.frame else [])])

        def at(row: Array, points: Array) -> Array:
            stretched = any(axis.scale for axis in self.axes)
            widths = (
                np.array([1 / a.width_at(x) for a, x in zip(self.axes, points, strict=True)])
                if stretched
                else points
            )
            return program.run(row, points, widths)

        lines = (axis.position(np.linspace(0, axis.points - 1, 7)) for axis in self.axes)
        lattice, some = (
            np.array(list(itertools.product(*lines))).T.copy(),
            slice(None, None, len(times) // 8 + 1),
        )
        fastest = np.array([at(row, cloud) for row, cloud in zip(rows, box.clouds, strict=True)])
        return fastest, np.array([at(row, lattice) for row in rows[some]]) / np.maximum(fastest[some], 1e-300)

    @cached_property
    def _cap(self) -> Cap | None:
        if math.isinf(self.headroom):
            return None
        fastest, corners = (part[:, :2] for part in self._speeds)
        if (
            not np.median(corners.max(axis=1)) > _GAIN_TO_CAP * self.headroom
            or not np.isfinite(fastest).all()
        ):
            return None
        # A start at rest, or at a point, says little of how fast its neighbours are.
        floor = 0.2 * np.median(fastest, axis=0) + 1e-300
        limits = self.headroom * np.maximum(fastest, floor)
        return Cap(np.array([axis.step for axis in self.axes]), self.box.pilot.times, limits)

    @cached_property
    def first_work(self) -> float:
        """Of one solve on the first grid."""
        return self._predicted_work(np.ones(len(self.axes)))

    @cached_property
    def resolving_work(self) -> float:
        """Of one solve on a grid that resolves the law itself."""
        ratios = [self.box.resolving_points(i, axis) / axis.points for i, axis in enumerate(self.axes)]
        return self._predicted_work(np.maximum(ratios, 1))

    def _predicted_work(self, fineness: Array) -> float:
        box, scheme = self.box, SCHEMES[self.scheme]
        drift, _, diffusion = np.nan_to_num(self._speeds[0]).T
        rate = (
            scheme.drift_limit * drift * fineness.max()
            + scheme.diffusion_limit * diffusion * fineness.max() ** 2
        )
        steps = max(
            float(np.trapezoid(rate, box.pilot.times)),
            len(box.control),
            2 * len(box.frame.knots) if box.frame else 0,
        )
        steps = min(steps, _STEPS_ALONE) if len(self.axes) == 1 else steps
        count, coupled = len(self.axes), box.frame and box.frame.coupled
        terms = (2 * count + count * (count + 1) // 2 if coupled else 2 * count) * (
            _FRAME_OVERHEAD if box.frame else 1
        )
        terms *= _PARTIAL_FRAME if box.frame and len(box.frame.carried) < count else 1
        return (
            4
            * steps
            * terms
            * math.prod(a.points * f + 2 * GHOSTS for a, f in zip(self.axes, fineness, strict=True))
        )


def require_few_states(problem: Problem) -> None:
    if len(problem.states) > GRID_STATES:
        raise problem.refusal(
            f"a grid serves up to {GRID_STATES} states, and there are {len(problem.states)}; use paths, "
            "by `evaluate` or `solve` with --method sampling"
        )


def _box(
    problem: Problem, control: Array, deviations: float, others: Sequence[Array] = (), feedback: Feedback = ()
) -> Box:
    require_few_states(problem)
    frame = BetweenWalls.where_needed(problem)
    pilots = [pilot(problem, other, problem.horizon) for other in others]
    clouds = tuple(Box(problem, control, other, deviations, frame).clouds for other in pilots)
    return Box(
        problem,
        control,
        pilot(problem, control, problem.horizon, feedback=feedback),
        deviations,
        frame,
        clouds,
    )


def fixed_geometry(
    problem: Problem,
    control: Array,
    scheme: str,
    rtol: float,
    others: Sequence[Array] = (),
    feedback: Feedback = (),
) -> Geometry:
    """In the user's own coordinates and with no cap, so that it also serves controls near these."""
    return Geometry.of(_box(problem, control, deviations_for(rtol) + 1, others, feedback), scheme, math.inf)


def geometries(
    problem: Problem, control: Array, scheme: str, rtol: float, *, room: float = 0.0, follow: bool = True
) -> Iterator[Geometry]:
    """The candidates for one control: a fixed box, and then a moving one if the law can be followed. Each is
    made only when it is asked for. `room` adds so many deviations to the box."""
    deviations = deviations_for(rtol) + room
    box, headroom = _box(problem, control, deviations), deviations / _PILOT_DEVIATIONS
    yield Geometry.of(box, scheme, headroom)
    if follow and not box.frame and not SCHEMES[scheme].positive and (frame := following_frame(box)):
        yield Geometry.of(Box(problem, control, box.pilot, deviations, frame), scheme, headroom)


def long_run_geometry(problem: Problem, control: Array, scheme: str, rtol: float) -> tuple[Geometry, Array]:
    """For the stationary law; and a cloud (states, particles) that has a share in every well."""
    require_few_states(problem)
    deviations, horizon = deviations_for(rtol) + 1, problem.horizon * _LONG_RUN
    own = pilot(problem, control, horizon, effort=_LONG_EFFORT)
    far = next(_from_afar(Box(problem, control, own, deviations), horizon), own).clouds[-1:]
    box = Box(problem, control, own, deviations, others=(far,))
    return Geometry.of(box, scheme, math.inf), np.hstack([own.clouds[-1], far[0]])


def _from_afar(box: Box, horizon: float) -> Iterator[Pilot]:
    """Clouds that start all around the law, and so find wells that its own would take ages to reach."""
    problem = box.problem
    reach, ranges = (
        np.array([box.reach(i) for i in range(len(problem.states))]),
        np.array([s.ends for s in problem.states]),
    )
    middle = reach.mean(axis=1, keepdims=True)
    for times_wider in _FAR_STARTS:
        start = np.clip(middle + np.diff(reach) * OUTWARD * times_wider, *ranges.T[..., None])
        start = np.where([[state.periodic] for state in problem.states], ranges, start)
        try:
            far = pilot(problem, box.control, horizon, start, effort=_LONG_EFFORT)
        except InputError:
            continue
        # From too far out, a stiff or a slow motion does not come to rest in the cloud's steps.
        halfway, end = (
            np.quantile(far.clouds[np.searchsorted(far.times, share * far.times[-1])], [0.01, 0.99], axis=1).T
            for share in (0.5, 1)
        )
        came_in = np.abs(end - middle) < _COME_IN * np.abs(start - middle)
        at_rest = np.diff(end) > _AT_REST * np.diff(halfway)
        if far.times[-1] > box.pilot.times[-1] / 2 and ((came_in | (start == ranges)) & at_rest).all():
            yield far
