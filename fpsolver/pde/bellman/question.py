"""What a chain is asked, with the system in the form that a chain can take."""

import enum
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from fpsolver.arrays import Array, Indices
from fpsolver.core.closed_loop import resting_control
from fpsolver.core.policy import Policy
from fpsolver.core.probes import (
    Accumulation,
    Distance,
    Gauge,
    Integrand,
    Mean,
    OfMasses,
    Peak,
    Probe,
    Rate,
    Total,
    rewritten_probe,
    within,
)
from fpsolver.core.readings import COSTS, RUNNING, TERMINAL, TOTAL, Layout, Reading, When
from fpsolver.core.roughness import Ends, Roughness
from fpsolver.core.states import State
from fpsolver.core.system import System
from fpsolver.core.terms import Diffusion
from fpsolver.expressions.functions import TIME, Larger, degree, grouped, total
from fpsolver.expressions.numeric import values

# A looser tolerance gets no coarser boxes, iterations or first meshes, for those would mislead.
_LOOSEST = 1e-2
# Walls that meet keep this share of their distance, which takes all the mass between them at once.
_NARROWEST = 1e-6
# The curves that are read throughout the horizon have so many times.
_THROUGHOUT_TIMES = 50


class Span(enum.Enum):
    """Over which time a cost is taken."""

    HORIZON = enum.auto()
    ALL_TIME = enum.auto()
    LONG_RUN_MEAN = enum.auto()


@dataclass(frozen=True, eq=False)
class Question:
    """The readings of a `closed_loop` system under a `policy`, or else under the best one.

    points:    fixes the nodes of each axis
    monotone:  keeps to the monotone scheme even where the cost-to-go is smooth
    """

    posed: System
    span: Span
    rtol: float
    atol: float
    policy: Policy | None = None
    times: tuple[float, ...] = ()
    points: tuple[int, ...] | None = None
    monotone: bool = False

    @cached_property
    def layout(self) -> Layout:
        wanted = self.span is Span.HORIZON and any(
            each.when is When.THROUGHOUT for each in self.posed.readings
        )
        throughout = np.linspace(0, self.posed.horizon, 1 + _THROUGHOUT_TIMES * wanted)[1:]
        return self.posed.layout(self.times, throughout.tolist())

    def tolerances(self, readings: Array, most: float = math.inf) -> Array:
        """Return them for an rtol of at `most`. The miss of a target has none: the cost's error has it."""
        tolerances = self.layout.tolerances(readings, min(self.rtol, most), self.atol)
        tolerances[np.setdiff1d(self.layout.constraints, self.limited_places) if self.arrivals else []] = (
            np.inf
        )
        return tolerances

    def precision(self, readings: Array) -> float:
        """Return the tolerance of the cost as a share of the cost."""
        return float(min(self.tolerances(readings)[TOTAL] / max(abs(readings[TOTAL]), 1e-300), _LOOSEST))

    def sizes(self, readings: Array) -> Array:
        """Return the size of each reading, of which its tolerance is the share that the cost's is."""
        return self.tolerances(readings, _LOOSEST) / self.precision(readings)

    @cached_property
    def resting(self) -> Array:
        return resting_control(self.posed)

    @cached_property
    def unit(self) -> float:
        """A guess at the size of a control without bounds: one, or that of the states if they are larger."""
        starts = (self.posed.initial.marginal(i) for i in range(len(self.posed.states)))
        return max(1.0, *(float(np.abs(x) @ masses) for x, masses in starts))

    @cached_property
    def _places(self) -> list[Expr]:
        return list(map(_place, self.posed.states))

    def to_states(self, t: Any, coordinates: Iterable[Any]) -> Array:
        """Return the states at some coordinates of the `system`."""
        return values(self._places, (TIME, *self.posed.symbols), t, *coordinates)

    def to_coordinates(self, t: Any, states: Sequence[Any]) -> Array:
        origins, units = (self.to_states(t, [share + 0 * x for x in states]) for share in (0, 1))
        return (np.array(np.broadcast_arrays(*states, t)[:-1]) - origins) / (units - origins)

    @property
    def moves(self) -> bool:
        return any(state.moving for state in self.posed.states)

    def _rewritten(self, expression: Expr) -> Expr:
        places = dict(zip(self.posed.symbols, self._places, strict=True)) if self.moves else {}
        return self.posed.bound(expression).xreplace(places)

    def in_coordinates(self, probe: Probe) -> Any:
        """Return a probe of the posed system as one of the `system`."""
        return _tallied(rewritten_probe(probe, self._rewritten))

    @cached_property
    def arrivals(self) -> list[Reading]:
        """The constraints that the law be a target. A given policy has nothing to do for them."""
        return [each for each in self.system.readings if each.arrival and not self.policy]

    @cached_property
    def limited(self) -> list[Reading]:
        """The other constraints."""
        return [each for each in self.system.readings.constrained if not each.arrival]

    @cached_property
    def limited_places(self) -> Indices:
        return self.layout.constraints[[not each.arrival for each in self.system.readings.constrained]]

    @cached_property
    def observed(self) -> Indices:
        """The places of all but the costs and the misses of targets."""
        unread = [*COSTS, *np.setdiff1d(self.layout.constraints, self.limited_places)]
        return np.setdiff1d(np.arange(self.layout.size), unread)

    @cached_property
    def observed_distances(self) -> list[int]:
        """The places of the readings that hold a distance, and that no iteration has to lower."""
        return [
            place
            for reading, places in self.layout.places.items()
            if (self.policy or reading.path[0] == "observed")
            and any(isinstance(probe, Distance) for probe in within(reading.statistic.probes))
            for place in places.tolist()
        ]

    @cached_property
    def goals(self) -> Gauge:
        """What the outer iteration reads."""
        readings = self.system.readings
        return Gauge(each.statistic for each in (readings[TERMINAL], readings[RUNNING], *self.limited))

    @property
    def is_game(self) -> bool:
        return self.posed.own_terminal is not None

    @property
    def is_planned(self) -> bool:
        """Whether the cost of the whole population is to be lowered."""
        return not (self.policy or self.is_game)

    @property
    def is_coupled(self) -> bool:
        return bool(self.posed.coupling) or self.is_game

    @cached_property
    def is_linear(self) -> bool:
        """Whether it needs no outer iteration."""
        return not self.is_planned or (self.system.readings[TOTAL].statistic.linear and not self.limited)

    @cached_property
    def features(self) -> list[Expr]:
        return [probe.feature for probe in self.goals.probes if isinstance(probe, Mean)]

    @cached_property
    def priced(self) -> list[int]:
        """The tallies besides the running cost that have a price on each step."""
        tallied = {probe.tally for probe in within(self.goals.probes) if isinstance(probe, Total | Rate)}
        return [
            j for j, tally in enumerate(self.system.tallies) if j and tally in tallied and not self.policy
        ]

    @cached_property
    def paying_for_controls(self) -> list[int]:
        """Those of the priced tallies that hold a control which the running cost does not."""
        system = self.system
        free = [u for u in system.controls.symbols if not system.readings.running.alive.has(u)]
        return [
            j
            for j in self.priced
            if isinstance(own := system.tallies[j], Integrand) and degree(own.alive, set(free)) > 1
        ]

    @cached_property
    def prices_final_masses(self) -> bool:
        return bool(self.arrivals) or any(isinstance(probe, OfMasses) for probe in self.goals.probes)

    @cached_property
    def needs_occupancy(self) -> bool:
        return any(
            isinstance(p, OfMasses)
            for course in self.system.readings.courses
            for p in course.statistic.probes
        )

    @property
    def prices_masses(self) -> bool:
        return self.prices_final_masses or self.needs_occupancy

    @cached_property
    def unit_cost(self) -> float:
        """What a control of one `unit` adds to the running cost where the law starts, or else one."""
        system = self.system
        u = np.clip(
            self.resting + self.unit * np.array([[-1], [0], [1]]),
            system.controls.lower,
            system.controls.upper,
        )
        rates = system.evaluate([system.readings.running.alive], system.horizon / 2, system.somewhere, u.T)
        return float(np.ptp(np.nan_to_num(rates, posinf=0, neginf=0)) * system.horizon) or 1.0

    @cached_property
    def limit_sizes(self) -> Array:
        """The size of each constraint: that of its bound, or else one."""
        return np.array([abs(each.limit.bound) or 1.0 for each in self.limited if each.limit])

    @cached_property
    def roughness(self) -> Callable[[tuple[Ends, ...]], list[Roughness]]:
        return functools.cache(self.system.roughness)

    @cached_property
    def system(self) -> System:
        """The system with numbers for its parameters, in coordinates in which its walls stand still."""
        system = self.posed.rewritten(self._rewritten)
        system = replace(system, readings=system.readings.with_probes(_tallied))
        if not self.moves:
            return system
        places = dict(zip(system.symbols, self._places, strict=True))
        stretches = [grouped(place.diff(x)) for x, place in places.items()]
        speeds = [grouped(place.diff(TIME)) for place in self._places]
        rows = zip(system.diffusion.noise, stretches, strict=True)
        return replace(
            system,
            states=tuple(replace(state, moving=None) for state in system.states),
            drift=tuple(total([f, -v]) / s for f, v, s in zip(system.drift, speeds, stretches, strict=True)),
            diffusion=Diffusion(tuple(tuple(grouped(g) / stretch for g in row) for row, stretch in rows)),
        )


def _tallied(probe: Probe) -> Probe:
    """Return a probe whose course has the rate of a tally for each mean. A chain can put a price on those."""
    if not isinstance(probe, Accumulation | Peak):
        return probe

    def as_rate(own: Probe) -> Probe:
        return Rate(Integrand(probe.course.key, sympy.S.Zero, own.feature)) if isinstance(own, Mean) else own

    return replace(probe, course=replace(probe.course, statistic=probe.course.statistic.with_probes(as_rate)))


def _place(state: State) -> Expr:
    """Return a state in terms of t and of a coordinate that moves with the walls, and equals it at 0."""
    if not state.moving:
        return state.symbol
    lower, upper = state.moving
    if lower is None or upper is None:
        side = int(lower is None)
        return total([state.wall(side), grouped(state.symbol - state.ends[side])])
    stretch = Larger(grouped(upper - lower) / state.length, sympy.Float(_NARROWEST))
    return total([lower, stretch * grouped(state.symbol - state.lower)])
