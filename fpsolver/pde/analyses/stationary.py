"""The long-time limit of the law."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.courses import follows_time
from fpsolver.core.probes import LIFETIME, Accumulation, Mean, Probe, Statistic, Total
from fpsolver.core.readings import When
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.expressions.functions import TIME, number
from fpsolver.pde.analyses.analysis import Analysis, Laws, Target, displacements, open_ends
from fpsolver.pde.analyses.meter import Meter
from fpsolver.pde.analyses.pointwise import PointMeter, sightings
from fpsolver.pde.analyses.solution import RANGE, SIZE, Mixing, Part, Solution, Source
from fpsolver.pde.geometry.candidates import Geometry, long_run_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import GHOSTS
from fpsolver.pde.stepping import gibbs
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.regeneration import STIFFEST, Regeneration, factors, well_nodes

# Up to this many states, the limit comes from a sparse factorisation.
DIRECT_STATES = 2
_IMPLICIT_STEPS = 12
# Explicit runs start with one horizon, and each is this much longer than the last.
_RUN_GROWTH, _MOST_RUNS = 1.5, 12
# Round-off, as a share of a quantity's size, after a factorisation.
_ROUNDING = 1e-11
# A law that is all lost keeps its last shape at this mass, so that the survivors have a variance.
_SURVIVORS = 1e-60
# Where the drift and the noise show how they end, in distances of the start from its wall.
_FAR = np.geomspace(1e6, 1e12, 7)
# Advances masses in place, and returns their integral over that time.
Advance = Callable[[Array, int], Array]


class Stationary(Analysis):
    """Finds the limit of the law from its start.

    The total of an integrand is reported as its rate in that limit, and so is that of an exit if no mass is
    ever lost. Otherwise the exits and the lifetime have their totals over all time.
    """

    def __init__(self, system: System, target: Target) -> None:
        if system.controls.linear:
            raise system.refusal(
                'stationary is not supported with controls.shape = "linear"; remove that, and give a constant'
            )
        if any(each.has(TIME) for each in (*system.coefficients, *system.coupling.expressions)):
            raise system.refusal(
                "stationary is not supported with coefficients that depend on t; evaluate without it"
            )
        control = system.control_history
        if (control != control[0]).any():
            raise InputError(
                "stationary is not supported with a control that changes in time; give a constant one"
            )
        if timed := next((each for each in system.readings if follows_time(each.statistic)), None):
            raise system.refusal(
                f"stationary is not supported with a peak, or a quantity that follows t, as in "
                f"{timed.key or 'cost.running'}; evaluate without it"
            )
        uniform = system.under(control[:1]).inputs.uniform
        constants = dict(zip(uniform.symbols, map(number, uniform.at(0.0)), strict=True))

        def as_rate(probe: Probe) -> Statistic:
            return probe.course.statistic if isinstance(probe, Accumulation) else Statistic.of(probe)

        def in_the_limit(statistic: Statistic) -> Statistic:
            expanded = statistic.expanded(as_rate)
            fixed = expanded.with_probes(
                lambda p: Mean(p.feature.xreplace(constants)) if isinstance(p, Mean) else p
            )
            return replace(fixed, formula=fixed.formula.xreplace(constants))

        if system.readings.courses:
            system = replace(system, readings=system.readings.with_statistics(in_the_limit))
        super().__init__(system.under(control[:1]), target)
        self._lifetime = self.layout.measuring(Total(LIFETIME))

    @cached_property
    def _long_run(self) -> tuple[Geometry, Array]:
        return long_run_geometry(self.system, self.target.scheme, self.target.rtol)

    def geometries(self) -> Iterator[Geometry]:
        for each in itertools.chain([self._long_run[0]], self._long_run[0].crowded()):
            yield replace(each, pointwise=self.reads_densities)

    def laws(self, grid: Grid, budget: Budget, times: Array | None = None) -> Laws:
        propagator = self.propagator(grid, budget)
        return Laws(propagator, np.array([math.inf]), [self.read(propagator).masses])

    def read(self, propagator: Propagator) -> Solution:
        grid = propagator.grid
        propagator.stepper.load(propagator.instant(0.0))
        if (exact := gibbs.masses(self.system, grid, propagator.budget)) is not None:
            return self.measured(propagator, grid.field(exact))
        if len(grid.axes) <= DIRECT_STATES and forgets_its_start(self.system, grid):
            return self._by_regeneration(propagator)
        return self._by_settling(propagator)

    def measured(self, propagator: Propagator, mu: Array, occupancy: Array | None = None) -> Solution:
        """Return the readings of the limit mu. The `occupancy` is the integral of the masses over all
        time."""
        system, layout, stepper = self.system, self.layout, propagator.stepper
        rates = propagator.with_efforts(propagator.instant(0.0, 1.0), stepper.rates(mu)[None])[0]
        masses = stepper.exits.landed(mu)
        if system.loses_mass and occupancy is not None:
            totals = propagator.start.integrals + stepper.rates(occupancy)
            moved = displacements(propagator, totals)
            defect = float(mu.sum() + totals[: len(system.tallies)] @ system.lost_for_good - 1)
            round_off = _ROUNDING + 2 * abs(defect)
            costs = [system.tallies.index(each) for each in system.readings.integrands if each != LIFETIME]
            totals[costs] = rates[costs]
        else:
            totals = rates
            moved = _on_edges(propagator.grid, masses)
            defect = float(mu.sum() - 1)
            round_off = _ROUNDING
        meter = Meter(propagator, 1.0)
        read, doubts, tangent = meter.read(layout.gauge(When.HORIZON), mu, totals, rates)
        if at := self.target.at:
            read, doubts = np.pad(read, (0, at.size)), np.pad(doubts, ((0, 0), (0, at.size)))
            (every,) = sightings(at, system, propagator.grid)
            PointMeter(propagator, at, read, doubts).read_density(every, mu[None])
        floors = {Part(Source.ROUND_OFF): round_off * doubts[SIZE]}
        return Solution(
            propagator.grid,
            read,
            masses,
            doubts,
            moved,
            floors,
            mass_defect=defect,
            infinite=meter.infinite(read),
            tangent=tangent,
        )

    def _by_regeneration(self, propagator: Propagator) -> Solution:
        grid, stepper = propagator.grid, propagator.stepper

        def flat(unknowns: Array) -> Array:
            vector = grid.field()
            vector[grid.unknowns] = unknowns
            return vector

        outflow = stepper.weighted_rates(self.system.lost_for_good)[grid.unknowns]
        wells = well_nodes(grid, self.system, self._long_run[1])
        chain = Regeneration(stepper.matrix(), outflow, wells, grid, propagator.budget)
        if outflow.any():
            survivors = occupancy = chain.occupancy(propagator.start.masses[grid.unknowns])
            for _ in range(_IMPLICIT_STEPS):
                survivors = chain.occupancy(survivors / survivors.sum())
            return self.measured(propagator, flat(_SURVIVORS * survivors / survivors.sum()), flat(occupancy))

        solution = self.measured(propagator, flat(chain.stationary()))
        if len(chain.excursions) > 1:
            within = [self.measured(propagator, flat(excursion)).values for excursion in chain.excursions]
            solution.mixing = Mixing(chain.slowest_rate, np.ptp(within, axis=0))
        return solution

    def _by_settling(self, propagator: Propagator) -> Solution:
        """Take ever longer steps from the initial law. Their last change is their error."""
        system, grid = self.system, propagator.grid
        # Over steps that long, the errors of the grid would wear a conserved quantity away.
        direct = len(grid.axes) <= DIRECT_STATES and not _moves_along_curves(system, grid)
        advance = _implicit(propagator) if direct else _explicit(propagator)

        def settle(mu: Array) -> tuple[Solution, Array]:
            solutions = []
            occupancy = grid.field()
            for step in range(_IMPLICIT_STEPS if direct else _MOST_RUNS):
                before = mu.copy()
                occupancy += advance(mu, step)
                mu /= 1 if system.loses_mass else mu.sum()
                solutions.append(self.measured(propagator, mu, occupancy))
                if step and not direct and np.abs(mu - before).sum() < self.target.rtol / 10:
                    break
            change = np.abs(solutions[-1].values - solutions[-2].values)
            return solutions[-1], change * (_IMPLICIT_STEPS if direct else 1)

        solution, unsettled = settle(mu := propagator.initial())
        forgets = forgets_its_start(system, grid)
        if system.loses_mass and mu.sum() > math.sqrt(_ROUNDING) and not forgets:
            solution.infinite = [*solution.infinite, *self._lifetime]  # Some mass stays for ever.
        elif system.loses_mass:
            unsettled += abs(mu.sum()) * solution.doubts[RANGE]
        elif forgets:
            # Wells that have not yet exchanged their mass keep the shares that they started with.
            unsettled += 2 ** len(grid.axes) * np.abs(settle(ramp(grid))[0].values - solution.values)
        solution.floors[Part(Source.SETTLING)] = unsettled
        return solution

    @property
    def never_arrives(self) -> bool:
        """Whether Feller's test shows that the mean time to the only exit, a wall, is infinite.

        The test serves a state on a half-line on which no other state acts. The mean time is infinite unless
        the density of the speed measure, exp(integral of f / D) / D, falls faster than 1 / x at the open end.
        """
        system = self.system
        if len(system.exits) != 1 or not (system.loses_mass and system.exits[0].wall):
            return False
        i, side = system.exits[0].wall
        state = system.states[i]
        drift = system.drift[i]
        diffusion = system.diffusion[i, i]
        others = set(system.symbols) - {state.symbol}
        if Boundary.OPEN not in state.walls or others & (drift.free_symbols | diffusion.free_symbols):
            return False
        x = (1 - 2 * side) * _FAR * (abs(system.initial.centre[i] - state.ends[side]) or 1)
        far = [state.ends[side] + x] * len(system.states)
        f, d, slope = system.evaluate([drift, diffusion, diffusion.diff(state.symbol)], 0.0, far)
        return bool(((d > 0) & (x * (f - slope) >= -d)).all())


def ramp(grid: Grid) -> Array:
    """Return a law that is unlike any start, with some mass in every well."""
    masses = grid.field(math.prod(grid.along(i, np.linspace(0, 1, n) ** 2) for i, n in enumerate(grid.shape)))
    masses /= masses.sum()
    return masses


def _on_edges(grid: Grid, masses: Array) -> dict[Part, float]:
    """Return the mass on the last nodes before each open end, which stands for its displacement."""
    layers = (range(GHOSTS), range(-GHOSTS, 0))
    return {end: float(np.abs(masses.take(layers[end.side], end.axis)).sum()) for end in open_ends(grid)}


def forgets_its_start(system: System, grid: Grid) -> bool:
    """Return whether noise reaches every state, directly or through a drift or an exit, up to the walls."""
    noisy = {system.symbols[i] for i in system.diffusion.noisy}
    for exit in system.exits:
        noisy |= {x for x, target in zip(system.symbols, exit.destination or (), strict=False) if target != x}
    for _ in system.symbols:
        noisy |= {x for x, f in zip(system.symbols, system.drift, strict=True) if f.free_symbols & noisy}
    reached = len(noisy) == len(system.symbols) and not _moves_along_curves(system, grid)
    natural = [
        (i, side)
        for i, axis in enumerate(grid.axes)
        for side in (0, 1)
        if axis.ends[side] is Boundary.NATURAL
    ]
    return reached and all(_pushes_off(system, grid, *wall) for wall in natural)


def _pushes_off(system: System, grid: Grid, i: int, side: int) -> bool:
    """Return whether the drift on a wall points inward everywhere, so that no mass can stay there."""
    on_wall = [system.states[i].ends[side] if j == i else line for j, line in enumerate(grid.nodes)]
    return bool(((1 - 2 * side) * system.evaluate([system.drift[i]], 0.0, on_wall) > 0).all())


def _moves_along_curves(system: System, grid: Grid) -> bool:
    """Return whether, in two noisy states, the noise and Stratonovich's drift are parallel everywhere."""
    if len(system.states) != 2 or len(system.diffusion.noisy) != 2 or system.returns_mass:
        return False
    columns = list(zip(*system.diffusion.noise, strict=True))
    drift = [
        f - sum(g[j] * g[i].diff(x) for g in columns for j, x in enumerate(system.symbols)) / 2
        for i, f in enumerate(system.drift)
    ]
    (x, y), *others = (system.evaluate(field, 0.0, grid.nodes) for field in (*columns, drift))
    return all(
        (np.abs(x * b - y * a) <= _ROUNDING * (np.abs(x * b) + np.abs(y * a)).max()).all() for a, b in others
    )


def _implicit(propagator: Propagator) -> Advance:
    transposed = propagator.stepper.matrix().T
    unknowns = propagator.grid.unknowns
    length = STIFFEST / max(abs(transposed).sum(axis=0).max(), 1 / propagator.system.horizon)
    solver = factors(
        scipy.sparse.eye_array(len(unknowns)) - length * transposed, propagator.grid, propagator.budget
    )

    def advance(mu: Array, _: int) -> Array:
        mu[unknowns] = solver.solve(mu[unknowns])
        return length * mu

    return advance


def _explicit(propagator: Propagator) -> Advance:
    def advance(mu: Array, step: int) -> Array:
        piece = propagator.instant(0.0, propagator.system.horizon * _RUN_GROWTH**step)
        occupancy = propagator.grid.field()
        propagator.stepper.occupy(piece, mu, occupancy[None])
        return occupancy

    return advance
