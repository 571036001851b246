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
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.pde.geometry.axes import first_axis, resolving_points, with_margin
from fpsolver.pde.geometry.box import Box
from fpsolver.pde.geometry.following import following_frame
from fpsolver.pde.geometry.growth import extended, widened
from fpsolver.pde.geometry.pilot import Pilot, pilot
from fpsolver.pde.geometry.spread import OUTWARD, deviations_for
from fpsolver.pde.operator.dynamics import dynamics, frame_numbers, frame_scalars, speeds
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.between import coordinates
from fpsolver.pde.space.frames import BetweenWalls
from fpsolver.pde.space.grid import Cap, Grid
from fpsolver.pde.space.stencils import GHOSTS, SCHEMES
from fpsolver.settings import GRID_STATES

# By the number of states: the cells of a first grid between the core of the law and an open end. The aliasing
# of an unresolved law falls from each to the next, but in many states cells are dear.
_MARGIN_CELLS = {1: 8, 2: 6, 3: 5, 4: 3}
# By the number of states: the share of its axis by which a trial moves an end out, which is one to two
# deviations of a normal law; and the fewest cells. A limit may have tails that fall like a low power, and its
# trials go so many times as far.
_TRIAL_SHARE, _FEWEST_TRIED_CELLS, _LONG_TRIAL = {1: 0.2, 2: 0.12, 3: 0.1, 4: 0.1}, 2, 2.0
# The damping of a density goes with a speed of at least so many times the mean. Its bend is then about as
# wide as the law.
_LEAST_SPEED = 1.5
# A point has this share of the law's own reach on each side.
_ROOM_AROUND_POINTS = 0.4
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
# A coupling crosses each slice so many times, and has about so many times the slices.
_COUPLED_SWEEPS = 4
# The long run lasts this many horizons. Its cloud takes this share of the usual steps, and so do those from
# afar, which start from a box this many times as wide.
_LONG_RUN, _LONG_EFFORT, _FAR_STARTS = 64, 0.1, (30, 4, 1)
# Such a cloud has found the wells if it ends within this share of its start, and keeps this share of its
# extent over the second half of its run.
_COME_IN, _AT_REST = 0.6, 0.9


@dataclass(frozen=True, eq=False)
class Geometry:
    """A family of grids that differ in their spacing alone.

    axes:      those of a first grid
    headroom:  the cap over the speed of the pilot's fastest particles; infinite for no cap
    trial_share:  the share of its axis by which a trial moves an end out
    pointwise:    whether its densities are read, and not only their means
    """

    box: Box
    scheme: str
    axes: tuple[Axis, ...]
    headroom: float
    trial_share: float
    pointwise: bool = False

    @classmethod
    def of(cls, box: Box, scheme: str, headroom: float, *, crowded: bool = False) -> "Geometry":
        count = len(box.system.states)
        cells = _MARGIN_CELLS[count] * SCHEMES[scheme].reach / GHOSTS
        axes = tuple(with_margin(box, i, first_axis(box, i, crowded=crowded), cells) for i in range(count))
        headroom = headroom if len(axes) > 1 and box.pilot.complete else math.inf
        return cls(box, scheme, axes, headroom, _TRIAL_SHARE[len(axes)])

    def grid(
        self, fineness: Sequence[float] | Array | None = None, points: Sequence[int] | None = None
    ) -> Grid:
        """Return the grid with the spacing of each first axis divided by its `fineness`, or with just so many
        points.
        """
        first = np.array([axis.points for axis in self.axes])
        counts = points or (first if fineness is None else first * fineness)
        axes = tuple(axis.with_points(n) for axis, n in zip(self.axes, counts, strict=True))
        least = self.least_speeds if self.pointwise else ()
        return Grid(axes, self.scheme, frame=self.box.frame, cap=self._cap, least_speeds=least)

    def crowded(self) -> Iterator["Geometry"]:
        """Yield the same geometry with crowded axes, if those are other ones."""
        other = Geometry.of(self.box, self.scheme, self.headroom, crowded=True)
        if other.axes != self.axes:
            yield replace(other, trial_share=self.trial_share)

    def tried_wider(self, i: int, side: int, grid: Grid) -> Grid:
        """Return a grid with the same nodes, and more of them at an open end."""
        cells = max(_FEWEST_TRIED_CELLS, round(self.trial_share * grid.shape[i]))
        return grid.with_axis(i, extended(self.box, i, grid.axes[i], side, cells))

    def widened(self, i: int, side: int, share: float) -> "Geometry":
        """Return the geometry with an open end moved out by a share of its axis."""
        if self.axes[i].ends[side] is not Boundary.OPEN:
            return self  # The correction of the other end has brought this one near enough to its wall.
        wider = widened(self.box, i, self.axes[i], side, share)
        return replace(self, axes=(*self.axes[:i], wider, *self.axes[i + 1 :]))

    def holding(self, t: Array, x: Array) -> "Geometry":
        """Return a geometry for the laws that start at some points, too. Their speed is not the pilot's."""
        axes = []
        for i, (axis, z) in enumerate(zip(self.axes, coordinates(self.grid(), t, list(x)), strict=True)):
            if Boundary.OPEN in axis.ends:
                room = _ROOM_AROUND_POINTS * np.ptp(
                    axis.even(np.clip(self.box.reach(i), axis.lower, axis.upper))
                )
                lower, upper = axis.from_even(axis.even(np.array([z.min(), z.max()])) + OUTWARD * room)
                wider = self.box.between(i, axis, min(lower, axis.lower), max(upper, axis.upper))
                axis = wider.with_points(wider.points * wider.step / axis.step)
            axes.append(axis)
        return replace(self, axes=tuple(axes), headroom=math.inf)

    @cached_property
    def least_speeds(self) -> tuple[float, ...]:
        typical = np.nan_to_num(np.median(self._speeds[2], axis=0), posinf=0)
        return tuple(_LEAST_SPEED * speed * axis.step for speed, axis in zip(typical, self.axes, strict=True))

    @cached_property
    def _speeds(self) -> tuple[Array, Array, Array]:
        """The two speeds of a `Cap` and the whole diffusion, in cells of the first axes.

        The first array has their maxima over the pilot's particles at each of its times. The second has, at a
        few of those times, how many times larger they get anywhere in the box. The third has the mean
        speed of the particles along each axis, at each time.
        """
        box = self.box
        count = len(self.axes)
        system = box.system
        times = box.pilot.times
        t = graph.scalar("t")
        z = [graph.field("z", i) for i in range(count)]
        per_width = [
            graph.field("w", i) if a.scale else graph.node(1 / a.step) for i, a in enumerate(self.axes)
        ]
        carried = box.frame.carried if box.frame else ()
        seen = [
            graph.wrapped(z[i], s.lower, s.length) if s.periodic and i not in carried else z[i]
            for i, s in enumerate(system.states)
        ]
        drift, diffusion, *_ = dynamics(system, box.frame, 0, t, system.inputs.nodes(t, seen), seen)
        largest = [
            *speeds(drift, diffusion, per_width),
            graph.total(diffusion[i, i] * w * w for i, w in enumerate(per_width)),
        ]
        along = [abs(f) * w for f, w in zip(drift, per_width, strict=True)]
        tables = [z, [graph.field("w", i) for i in range(count)]]
        program = Program(
            [t, *system.inputs.scalars(), *frame_scalars(box.frame, 0)], tables, sums=along, largest=largest
        )
        before = times * (1 - 1e-9)
        rows = np.column_stack(
            [
                before,
                system.inputs.columns(before),
                *([frame_numbers(box.frame, before)] if box.frame else []),
            ]
        )

        def at(row: Array, points: Array) -> Array:
            stretched = any(axis.scale for axis in self.axes)
            widths = (
                np.array([1 / a.width_at(x) for a, x in zip(self.axes, points, strict=True)])
                if stretched
                else points
            )
            return program.run(row, points, widths)

        lines = (axis.position(np.linspace(0, axis.points - 1, 7)) for axis in self.axes)
        lattice = np.array(list(itertools.product(*lines))).T.copy()
        some = slice(None, None, len(times) // 8 + 1)
        found = np.array([at(row, cloud) for row, cloud in zip(rows, box.clouds, strict=True)])
        fastest = found[:, count:]
        corners = np.array([at(row, lattice)[count:] for row in rows[some]])
        return fastest, corners / np.maximum(fastest[some], 1e-300), found[:, :count] / box.clouds.shape[2]

    @cached_property
    def _cap(self) -> Cap | None:
        if math.isinf(self.headroom):
            return None
        fastest, corners = (part[:, :2] for part in self._speeds[:2])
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
        """The predicted work of one solve on the first grid."""
        return self._predicted_work(np.ones(len(self.axes)))

    @cached_property
    def resolving_work(self) -> float:
        """The predicted work of one solve on a grid that resolves the law itself."""
        ratios = [resolving_points(self.box, i, axis) / axis.points for i, axis in enumerate(self.axes)]
        return self._predicted_work(np.maximum(ratios, 1))

    def _predicted_work(self, fineness: Array) -> float:
        box = self.box
        scheme = SCHEMES[self.scheme]
        drift, _, diffusion = np.nan_to_num(self._speeds[0]).T
        rate = (
            scheme.drift_limit * drift * fineness.max()
            + scheme.diffusion_limit * diffusion * fineness.max() ** 2
        )
        steps = max(
            float(np.trapezoid(rate, box.pilot.times)),
            len(box.system.breaks) + 1,
            2 * len(box.frame.knots) if box.frame else 0,
        )
        sweeps = _COUPLED_SWEEPS if box.system.coupling else 1
        steps = sweeps * (min(steps, _STEPS_ALONE * sweeps) if len(self.axes) == 1 else steps)
        count = len(self.axes)
        coupled = box.frame and box.frame.coupled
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


def require_few_states(system: System) -> None:
    if len(system.states) > GRID_STATES:
        raise system.refusal(
            f"a grid serves up to {GRID_STATES} states, and there are {len(system.states)}; use paths, "
            "by `evaluate` or `solve` with --method sampling"
        )


def _box(system: System, deviations: float, others: Sequence[System] = ()) -> Box:
    require_few_states(system)
    frame = BetweenWalls.where_needed(system)
    clouds = tuple(Box(other, pilot(other, system.horizon), deviations, frame).clouds for other in others)
    return Box(system, pilot(system, system.horizon), deviations, frame, clouds)


def fixed_geometry(system: System, scheme: str, rtol: float, others: Sequence[System] = ()) -> Geometry:
    """Return a geometry in the user's own coordinates and with no cap, which also serves nearby controls.

    It holds the laws of the `others` too.
    """
    return Geometry.of(_box(system, deviations_for(rtol) + 1, others), scheme, math.inf)


def geometries(
    system: System, scheme: str, rtol: float, *, room: float = 0.0, follow: bool = True
) -> Iterator[Geometry]:
    """Yield a fixed box, a crowded one, and maybe a moving one. `room` adds so many deviations."""
    deviations = deviations_for(rtol) + room
    headroom = deviations / _PILOT_DEVIATIONS
    box = _box(system, deviations)
    yield (plain := Geometry.of(box, scheme, headroom))
    yield from plain.crowded()
    if follow and not box.frame and not SCHEMES[scheme].positive and (frame := following_frame(box)):
        yield Geometry.of(Box(system, box.pilot, deviations, frame), scheme, headroom)


def long_run_geometry(system: System, scheme: str, rtol: float) -> tuple[Geometry, Array]:
    """Return a geometry for the stationary law, and a cloud (states, particles) with a share in every
    well."""
    require_few_states(system)
    deviations = deviations_for(rtol) + 1
    horizon = system.horizon * _LONG_RUN
    own = pilot(system, horizon, effort=_LONG_EFFORT)
    far = next(_from_afar(Box(system, own, deviations), horizon), own).clouds[-1:]
    geometry = Geometry.of(Box(system, own, deviations, others=(far,), to_exits=True), scheme, math.inf)
    wider = replace(geometry, trial_share=_LONG_TRIAL * geometry.trial_share)
    return wider, np.hstack([own.clouds[-1], far[0]])


def _from_afar(box: Box, horizon: float) -> Iterator[Pilot]:
    """Yield clouds that start all around the law, and so find wells that its own would take ages to reach."""
    system = box.system
    reach = np.array([box.reach(i) for i in range(len(system.states))])
    ranges = np.array([s.ends for s in system.states])
    middle = reach.mean(axis=1, keepdims=True)
    for times_wider in _FAR_STARTS:
        start = np.clip(middle + np.diff(reach) * OUTWARD * times_wider, *ranges.T[..., None])
        start = np.where([[state.periodic] for state in system.states], ranges, start)
        try:
            far = pilot(system, horizon, start, effort=_LONG_EFFORT)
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
