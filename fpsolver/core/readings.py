"""Readings: every number that is reported. The grid, the paths and the report share one `Layout` of them."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.core.points import Points
from fpsolver.core.probes import (
    Accumulation,
    Course,
    Distance,
    Gauge,
    Integrand,
    Mean,
    Pair,
    Peak,
    Probe,
    Rate,
    Statistic,
    Tally,
    Total,
    within,
)
from fpsolver.core.targets import TargetLaw

# The first three readings of any system are the parts of its cost.
TOTAL, TERMINAL, RUNNING = COSTS = [0, 1, 2]
# The search sees fewer: the terminal cost, the running cost, and then the constraints.
GOAL_TERMINAL, GOAL_RUNNING, FIRST_CONSTRAINT = range(3)


# From the values of the goals to a weight for each: the gradient of whatever a search lowers.
Weighing = Callable[[Array], Array]


def cost_alone(goals: Array) -> Array:
    """Return the weights that add the goals up to the total cost."""
    return (np.arange(len(goals)) < FIRST_CONSTRAINT).astype(float)


class When(enum.Enum):
    """The times at which a reading is taken."""

    HORIZON = enum.auto()
    # At the user's `times`.
    ASKED = enum.auto()
    # At even times, for a picture. Only a grid takes these, of totals alone, and they need meet no tolerance.
    THROUGHOUT = enum.auto()


class Limit(NamedTuple):
    """What makes a reading a constraint: value `relation` bound, the relation being "<=", ">=" or "=="."""

    relation: str
    bound: float

    @property
    def sign(self) -> int:
        """The sign that makes sign (value - bound) positive where an inequality is broken."""
        return -1 if self.relation == ">=" else 1

    def violation(self, value: float) -> float:
        excess = self.sign * (value - self.bound)
        return abs(excess) if self.relation == "==" else max(excess, 0.0)


@dataclass(frozen=True, eq=False)
class Reading:
    """One reported number, or one curve.

    path:       the keys that lead to it in a report, such as ("observed", "mean")
    name:       what a message calls it
    statistic:  its formula at the horizon
    earlier:    its formula at any time, if that depends on the time
    key:        the key of the problem file that its features come from
    possible:   the least and the most that it can be, whatever the law
    whole:      the constraint that it is one mark of. It is then not reported, and only a search has it
    arrival:    whether it is the constraint that the law is its target. Its value is their `Distance`
    size:       what a constraint's relative tolerance refers to, if its value is less
    """

    path: tuple[str, ...]
    name: str
    statistic: Statistic
    when: When = When.HORIZON
    limit: Limit | None = None
    earlier: Callable[[float], Statistic] | None = None
    key: str = ""
    possible: tuple[float, float] = (-np.inf, np.inf)
    whole: "Reading | None" = None
    arrival: bool = False
    size: float = 0.0

    @property
    def goal(self) -> TargetLaw:
        """The target of an `arrival`."""
        return next(probe.target for probe in self.statistic.probes if isinstance(probe, Distance))


class Readings(tuple[Reading, ...]):
    """All the readings of a system, beginning with the total, the terminal and the running cost."""

    @property
    def terminal(self) -> Statistic:
        """The terminal cost. All of its probes are means."""
        return self[TERMINAL].statistic

    @property
    def running(self) -> Integrand:
        """The integrand of the running cost."""
        return self.integrands[0]

    @cached_property
    def constrained(self) -> list[Reading]:
        """The constraints as a search sees them, with the marks of a peak in its place."""
        marked = {reading.whole.path for reading in self if reading.whole}
        return [each for each in self if each.limit and (each.whole or each.path not in marked)]

    @cached_property
    def limits(self) -> list[Limit]:
        return [reading.limit for reading in self.constrained if reading.limit]

    @cached_property
    def goals(self) -> Gauge:
        """What a search needs: the terminal cost, the running cost, and each constrained reading."""
        return Gauge(reading.statistic for reading in (self[TERMINAL], self[RUNNING], *self.constrained))

    @cached_property
    def probes(self) -> list[Probe]:
        return Gauge(reading.statistic for reading in self).probes

    @cached_property
    def tallies(self) -> list[Tally]:
        tallied = (probe.tally for probe in within(self.probes) if isinstance(probe, Total | Rate))
        return list(dict.fromkeys(tallied))

    @cached_property
    def courses(self) -> list[Course]:
        return list(dict.fromkeys(p.course for p in self.probes if isinstance(p, Accumulation | Peak)))

    @cached_property
    def distances(self) -> list[Distance]:
        return [probe for probe in within(self.probes) if isinstance(probe, Distance)]

    @cached_property
    def pairs(self) -> list[Pair]:
        return [probe for probe in within(self.probes) if isinstance(probe, Pair)]

    @property
    def has_cost_to_go(self) -> bool:
        """Whether the cost is a formula in final means, plus an integral that is linear in the law."""
        return all(isinstance(probe, Mean | Total) for probe in self[TOTAL].statistic.probes)

    def first_with(self, *kinds: type) -> Reading | None:
        """Return the first reading that has a probe of some kinds, at the top or within a course."""

        def has(probes: Sequence[Probe]) -> bool:
            return any(isinstance(probe, kinds) for probe in (*probes, *within(probes)))

        return next((each for each in self[TERMINAL:] if has(each.statistic.probes)), None)

    @cached_property
    def integrands(self) -> list[Integrand]:
        return [tally for tally in self.tallies if isinstance(tally, Integrand)]

    def with_probes(self, change: Callable[[Probe], Probe]) -> "Readings":
        return self.with_statistics(lambda statistic: statistic.with_probes(change))

    def with_statistics(self, change: Callable[[Statistic], Statistic]) -> "Readings":
        return Readings(replace(reading, statistic=change(reading.statistic)) for reading in self)

    def with_costs(self, terminal: Statistic, running: Statistic) -> "Readings":
        statistics = (terminal + running, terminal, running)
        costs = (replace(self[i], statistic=each) for i, each in zip(COSTS, statistics, strict=True))
        return Readings([*costs, *self[len(COSTS) :]])


class Layout:
    """Gives each reading its `places` in one vector, with a place for each of its times.

    Those that are read `THROUGHOUT` come late, and all that is read at some `points` comes last. So the
    vector of the paths is the start of the grid's.
    Unless the cost is `split`, its two parts are neither held to a tolerance nor reported.
    """

    def __init__(
        self,
        readings: Readings,
        horizon: float,
        asked: Sequence[float] = (),
        throughout: Sequence[float] = (),
        points: Points | None = None,
        *,
        split: bool = True,
    ) -> None:
        self.readings = readings
        self.unreported = [] if split else [TERMINAL, RUNNING]
        self.times: dict[When, Array] = {
            When.HORIZON: np.array([horizon]),
            When.ASKED: np.minimum(asked, horizon),
            When.THROUGHOUT: np.array(throughout),
        }
        self.places: dict[Reading, Indices] = {}
        self.size = 0
        for when, times in self.times.items():
            for reading in self._taken(when):
                self.places[reading] = self.size + np.arange(len(times))
                self.size += len(times)
        self.points = points
        self._first_point = self.size
        self.size += points.size if points else 0
        self.constraints = np.array([self.places[reading][0] for reading in readings.constrained], int)
        wholes = {each.path: self.places[each][0] for each in readings if each.limit and not each.whole}
        self._wholes = np.array([wholes[reading.path] for reading in readings.constrained], int)
        self.goals = np.append([TERMINAL, RUNNING], self.constraints)
        self._gauges: dict[tuple[Statistic, ...], Gauge] = {}

    def _taken(self, when: When) -> list[Reading]:
        return [reading for reading in self.readings if reading.when is when]

    def gauge(self, when: When, t: float | None = None) -> Gauge:
        """Return the gauge of the readings that are taken `when`, with their formulas at the time t."""
        statistics = tuple(
            reading.earlier(t) if reading.earlier and t is not None else reading.statistic
            for reading in self._taken(when)
        )
        if statistics not in self._gauges:
            self._gauges[statistics] = Gauge(statistics)
        return self._gauges[statistics]

    def table(self, when: When) -> Indices:
        """Return the places of the readings that are taken `when`, with the shape (readings, times)."""
        rows = [self.places[reading] for reading in self._taken(when)]
        return np.array(rows, int).reshape(len(rows), len(self.times[when]))

    def measuring(self, probe: Probe) -> list[int]:
        """Return the places of the readings that are this one probe and no more."""
        own = (places for reading, places in self.places.items() if reading.statistic.probes == (probe,))
        return [place for places in own for place in places.tolist()]

    def name(self, place: int) -> str:
        if self.points and place >= self._first_point:
            return self.points.name(place - self._first_point)
        reading, places = next(item for item in self.places.items() if place in item[1])
        t = self.times[reading.when][place - places[0]]
        return reading.name if reading.when is When.HORIZON else f"{reading.name} at t = {t:g}"

    def outside_ranges(self, values: Array) -> Array:
        """Return how far each value lies outside the range that is possible for it."""
        distances = np.zeros(self.size)
        for reading, places in self.places.items():
            distances[places] = np.abs(values[places] - np.clip(values[places], *reading.possible))
        return distances

    def tolerances(self, values: Array, rtol: float, atol: float | Array) -> Array:
        """Return atol + rtol |value| for each place.

        The parts of the cost are held to the tolerance of the total, and a curve to that of its largest
        value. A mark need only be known to lie under its peak.
        """
        sizes = np.abs(values)
        sizes[self.constraints] = np.maximum(
            sizes[self._wholes], [each.size for each in self.readings.constrained]
        )
        sizes[[TERMINAL, RUNNING]] = sizes[TOTAL]
        for curve in self.table(When.ASKED):
            sizes[curve] = sizes[curve].max(initial=0)
        if self.points:
            sizes[self._first_point :] = self.points.sizes(values)
        allowed = np.maximum(atol + np.where(sizes < np.inf, rtol, 1) * sizes, np.finfo(float).tiny)
        allowed[self.constraints] += (
            np.nan_to_num(np.abs(values[self._wholes] - values[self.constraints])) / 2
        )
        allowed[self.table(When.THROUGHOUT)] = np.inf
        allowed[self.unreported] = np.inf
        return allowed
