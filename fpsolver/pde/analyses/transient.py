"""The law carried from its start to the horizon."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.budget import Budget
from fpsolver.core.courses import graded
from fpsolver.core.density import JointDensity
from fpsolver.core.probes import Rate
from fpsolver.core.readings import When
from fpsolver.core.system import System
from fpsolver.pde.analyses.analysis import Analysis, Laws, Target, displacements
from fpsolver.pde.analyses.course_meter import CourseMeter
from fpsolver.pde.analyses.meter import Meter
from fpsolver.pde.analyses.pointwise import (
    PointMeter,
    is_interpolated,
    needs_backward_solve,
    sightings,
    wall_stops,
)
from fpsolver.pde.analyses.reduction import reduced
from fpsolver.pde.analyses.solution import (
    RANGE,
    SIZE,
    Part,
    Passage,
    Solution,
    Source,
    Tangent,
    TimeSteps,
    negative_mass,
)
from fpsolver.pde.coupling.propagator import CoupledPropagator, propagator_for
from fpsolver.pde.fields import MOST_NEGATIVE_MASS
from fpsolver.pde.geometry.candidates import Geometry, geometries
from fpsolver.pde.space.distances import keeps_apart
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.exponential import carried
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.schedule import Schedule

# Readings that are taken throughout the horizon have at least this many times.
_THROUGHOUT_TIMES = 50
# A picture shows the law at so many times, unless they would take more than so many numbers.
_FEWEST_DRAWN, _MOST_DRAWN, _DRAWN_NUMBERS = 120, 240, 8e6
# The round-off of one stage, as a share of the masses.
_EPSILON = 1e-15
# Under this surviving mass, the series leaves fewer than eight digits.
_FADED = 1e-7
# The slice before a flux is read has about so many times rtol of the usual length.
_LAST_SLICE = 100.0


def _even_times(system: System, fewest: int) -> Array:
    """Return even times from 0 to the horizon, which divide each interval of the control alike."""
    intervals = len(system.breaks) + 1
    return np.linspace(0, system.horizon, 1 + intervals * math.ceil(fewest / intervals))


class _Watch:
    """Who is waiting for the masses at which times. Those who wait for the same stop are served in turn."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._waiting = defaultdict[int, list[tuple[list[Array], int, Callable[[Array], None]]]](list)

    def add(self, times: Array, reader: Callable[[Array], None]) -> None:
        """Have the masses at some rising times read together, as the rows of a table."""
        seen: list[Array] = []
        for stop in self._schedule.finished_by(times).tolist():
            self._waiting[stop].append((seen, len(times), reader))

    @functools.cached_property
    def stops(self) -> Indices:
        return np.array(sorted(self._waiting))

    def show(self, stop: int, mu: Array) -> None:
        for seen, count, reader in self._waiting.pop(stop):
            seen.append(mu.copy())
            if len(seen) == count:
                reader(np.array(seen))
                seen.clear()


class Transient(Analysis):
    """Solves the Fokker-Planck equation forward, and takes each reading at its times."""

    def __init__(self, system: System, target: Target) -> None:
        wanted = any(reading.when is When.THROUGHOUT for reading in system.readings)
        super().__init__(
            system, target, _even_times(system, _THROUGHOUT_TIMES)[1:].tolist() if wanted else ()
        )

    @classmethod
    def of_fewest_axes(cls, system: System, target: Target) -> "Transient":
        """Return the analysis with no axis for a state that follows an ODE, unless the target has one."""
        asked = target.at.named if target.at else ()
        return cls(system if target.points else reduced(system, asked), target)

    def geometries(self) -> Iterable[Geometry]:
        target = self.target
        system, at = self.system, target.at
        for each in geometries(
            system, target.scheme, target.rtol, room=target.room, follow=not (target.points or system.kernels)
        ):
            if not all(
                keeps_apart(each.box.frame, distance.target) for distance in system.readings.distances
            ):
                continue
            each = replace(each, pointwise=self.reads_densities)
            if not (at and needs_backward_solve(at, system)):
                yield each
            elif each.box.keeps_its_walls:
                yield each.holding(at.t, at.x)

    @property
    def stops(self) -> Array:
        """Those of a coupling too. A flux lags behind a slice, so slices shrink towards its times."""
        if not self.system.coupling:
            return super().stops
        layout, longest = self.layout, self.system.horizon / self.system.time_slices
        fluxes = [when for when in When if any(isinstance(each, Rate) for each in layout.gauge(when).probes)]
        delays = np.append(0, [flux.delay for flux in self.system.coupling.fluxes.values()])
        offsets = np.add.outer(delays, graded(longest, min(_LAST_SLICE * self.slicing.rtol, 1) * longest))
        before = [np.subtract.outer(layout.times[when], offsets) for when in fluxes]
        return np.concatenate([super().stops, self.slicing.cuts, *(each[each > 0] for each in before)])

    def counts_slices(self, grid: Grid) -> bool:
        at = self.target.at
        return self.is_sliced(grid) or bool(self.system.readings.courses or (at and is_interpolated(at)))

    def propagator(self, grid: Grid, budget: Budget, stops: Sequence[float] | Array = ()) -> Propagator:
        at = self.target.at
        looks = [t for each in sightings(at, self.system, grid) for t in each.times] if at else []
        stops = np.append(stops, wall_stops(at, self.system, grid, looks) if at else [])
        if at and not is_interpolated(at):
            stops, looks = np.append(stops, looks), []
        return propagator_for(self.system, grid, budget, stops, looks, self.slicing)

    def read(self, propagator: Propagator) -> Solution:
        return self.read_with_masses(propagator)[0]

    def read_with_masses(self, propagator: Propagator) -> tuple[Solution, Array]:
        """Return the solution, and the final masses as a flat vector."""
        system, layout, schedule = self.system, self.layout, propagator.schedule
        spent = propagator.budget.spent
        meter = Meter(propagator, system.horizon)
        read = np.zeros(layout.size)
        doubts = np.zeros((meter.rows, layout.size))
        mu = propagator.initial()
        # Row k has the integrals over the first k pieces.
        so_far = np.tile(propagator.start.integrals, (1 + len(schedule), 1))
        efforts = propagator.with_efforts(schedule, np.zeros_like(so_far[1:]))
        watch = _Watch(schedule)
        tangents: list[Tangent] = []

        def read_at(when: When, i: int, rates_at: Callable[[int, Array], Array], _: Array) -> None:
            earlier = layout.times[when][i] if when is When.ASKED else None
            gauge, places = layout.gauge(when, earlier), layout.table(when)[:, i]
            over_time = courses.read(gauge) if courses and when is When.HORIZON else []
            totals = so_far[schedule.finished_by(layout.times[when][i])]
            read[places], doubts[:, places], tangent = meter.read(
                gauge, mu, totals, rates_at(i, mu), earlier, over_time
            )
            tangents.append(tangent)

        courses = None
        if panels := propagator.panels:
            courses = CourseMeter(propagator, meter, panels)
            for times in panels.times:
                watch.add(times, courses.see)
        if at := self.target.at:
            points = PointMeter(propagator, at, read, doubts)
            groups = sightings(at, system, propagator.grid)
            for group in groups:
                watch.add(group.times, functools.partial(points.read_density, group))
        for when in (When.ASKED, When.HORIZON):
            rates_at = self._rates(propagator, when)
            for i, t in enumerate(layout.times[when]):
                watch.add(np.array([t]), functools.partial(read_at, when, i, rates_at))

        done = 0
        for stop, gained in zip(
            watch.stops, carried(propagator.stepper, schedule, watch.stops, mu), strict=True
        ):
            so_far[done + 1 : stop + 1] = so_far[done] + (gained + efforts[done:stop]).cumsum(axis=0)
            watch.show(done := stop, mu)
        displaced = so_far[-1]
        infinite = meter.infinite(read)
        if at:
            points.read_start()
            infinite += (layout.size - at.size + np.flatnonzero(at.parts(read).density == np.inf)).tolist()
        if at and at.whole:
            points.read_cost_to_go(groups, mu)
            displaced = np.abs(displaced) + np.abs(points.displaced(groups))
        if (places := layout.table(When.THROUGHOUT)).size:
            gauge = layout.gauge(When.THROUGHOUT)
            totals = so_far[schedule.finished_by(layout.times[When.THROUGHOUT])].T
            read[places] = gauge.values(propagator.measure(gauge.probes, mu, totals))
            doubts[SIZE, places] = np.abs(read[places])

        solution = Solution(
            propagator.grid,
            read,
            propagator.stepper.exits.landed(mu),
            doubts,
            displacements(propagator, displaced),
            steps=TimeSteps(
                *propagator.stepper.inexact_steps, self.counts_slices(propagator.grid), abs(mu.sum()) < _FADED
            ),
            mass_defect=float(mu.sum() + so_far[-1, : len(system.tallies)] @ system.lost_for_good - 1),
            infinite=infinite,
            tangent=tangents[-1],
        )
        if isinstance(propagator, CoupledPropagator):
            solution.passage, solution.overhead = Passage(*propagator.passage()), propagator.march.overhead
        solution.floors = self._floors(solution, mu, (propagator.budget.spent - spent) / propagator.grid.size)
        return solution, mu

    def _rates(self, propagator: Propagator, when: When) -> Callable[[int, Array], Array]:
        """Return what gives the rate of each tally just before the i-th time, from the masses then.

        That is zero where no reading needs a rate, at the start, and once two walls have met.
        """
        stepper, times = propagator.stepper, self.layout.times[when]
        wanted = any(isinstance(probe, Rate) for probe in self.layout.gauge(when).probes)
        needed = wanted & (times > 0) & (times < self.system.closing_time)
        instants = propagator.instant(times * (1 - 1e-12)) if needed.any() else propagator.schedule

        def rates(i: int, mu: Array) -> Array:
            if not needed[i]:
                return np.zeros(stepper.equation.columns)
            stepper.load(instants[i : i + 1])
            return stepper.rates(mu)

        return rates

    def _floors(self, solution: Solution, mu: Array, stages: float) -> dict[Part, Array]:
        sizes = solution.doubts[SIZE]
        # Round-off adds up as a random walk over the stages, and shows in the mass.
        round_off = 2 * abs(solution.mass_defect) + _EPSILON * (10 + math.sqrt(stages))
        floors = {Part(Source.ROUND_OFF): round_off * sizes}
        if isinstance(self.system.initial, JointDensity):
            floors[Part(Source.START)] = 2 * self.system.initial.doubt * sizes
        if math.isfinite(self.system.closing_time):
            floors[Part(Source.CLOSING)] = np.abs(mu).sum() * solution.doubts[RANGE]
        return floors

    def laws(self, grid: Grid, budget: Budget, times: Array | None = None) -> Laws:
        even = _even_times(self.system, _FEWEST_DRAWN)
        count = int(np.clip(_DRAWN_NUMBERS / grid.size, 2, _MOST_DRAWN + 1))
        times = even[evenly(len(even) - 1, count)] if times is None else times
        propagator = self.propagator(grid, budget, np.append(even, self.slicing.cuts))
        landed = propagator.stepper.exits.landed
        mu = propagator.initial()
        masses = [landed(mu).copy()]
        if negative_mass(masses[0]) >= MOST_NEGATIVE_MASS:
            # A point or a jump has no smooth density. Linear interpolation shows it without oscillations.
            masses[0] = landed(propagator.started(1).masses)
        schedule = propagator.schedule
        for _ in carried(propagator.stepper, schedule, schedule.finished_by(times[1:]), mu):
            masses.append(landed(mu).copy())
        return Laws(propagator, times, masses)
