"""Every reported quantity from one solve on one grid, with the errors that this solve alone can tell."""

import enum
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.density import JointDensity
from fpsolver.core.policy import Policy
from fpsolver.core.states import Boundary
from fpsolver.expressions.functions import Step
from fpsolver.expressions.numeric import values
from fpsolver.model.quantities import RUNNING, TERMINAL, TOTAL, Quantities
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.stepper import InexactSteps
from fpsolver.problem.averages import Statistic

# A quantity that is quadratic over a box of n cells changes by this many times its range over n in the last
# cell.
_EDGE_SLOPE = 4
_EPSILON = 1e-15
# The order of the differences that pick out the shortest waves, which is that of the scheme's damping.
_WAVE_ORDER = 8
# A jump in a quantity errs by its place in a cell, and three grids may agree by chance; this many times the
# aliasing is a floor for its error.
ALIASING_SAFETY = 5.0
# With more negative mass than this, a grid is far from resolving the law.
UNRESOLVED_LAW = 0.05


class Source(enum.Enum):
    """Of an error. The last four are floors, which no grid removes."""

    SPACING = "spacing"
    TIME = "time"
    BOX = "box"
    CAP = "cap on the speed"
    ROUND_OFF = "round-off"
    START = "quadrature of the start"
    SETTLING = "settling"
    CLOSING = "closing of the walls"


class Part(NamedTuple):
    source: Source
    axis: int = 0
    side: int = 0

    def label(self, grid: Grid) -> str:
        along = self.source in (Source.SPACING, Source.BOX)
        return f"{self.source.value} of {grid.axes[self.axis].name}" if along else self.source.value


class Mixing(NamedTuple):
    """The slowest rate of exchange between wells, and how far each quantity differs between them."""

    rate: float
    sensitivities: Array


@dataclass
class Outcome:
    """Vectors are over the `Quantities`.

    sensitivities: how far each could move if all the mass were misplaced
    slopes:        shape (axes, quantities): how far it could move if all the mass were one cell off, near an
                   end
    displacements: for each open end and for the cap, the mean number of cells by which it has displaced the
                   mass
    sizes:         the size of the sums behind each, which round-off is in proportion to
    aliasing:      the part of each that depends on the place of a jump or a point within its cell; else zero
    means:         of the features of the terminal cost
    policy:        the best on this grid, if it was solved for
    """

    values: Array
    sensitivities: Array
    slopes: Array
    sizes: Array
    aliasing: Array
    masses: Array
    displacements: dict[Part, float] = field(default_factory=dict)
    floors: dict[Part, Array] = field(default_factory=dict)
    mass_defect: float = 0.0
    mixing: Mixing | None = None
    infinite_lifetime: bool = False
    means: Array = field(default_factory=lambda: np.empty(0))
    policy: Policy | None = None

    @property
    def negative_mass(self) -> float:
        return negative_mass(self.masses)

    def truncation(self, part: Part) -> Array:
        """The first-order error of a box or a cap: displacement times slope."""
        slopes = self.slopes[part.axis] if part.source is Source.BOX else self.slopes.max(axis=0)
        return abs(self.displacements[part]) * slopes


class Level(NamedTuple):
    """One solve."""

    grid: Grid
    outcome: Outcome
    work: float
    steps: InexactSteps


def transient(propagator: Propagator, control: Array, quantities: Quantities) -> Outcome:
    problem, stepper, schedule, accounts = (
        propagator.problem,
        propagator.stepper,
        propagator.schedule,
        propagator.accounts,
    )
    pieces, mu, spent = schedule.pieces(control), propagator.initial(), propagator.budget.spent
    integrals, done, curves, fluxes = np.zeros((len(pieces), accounts.size)), 0, [], []
    for t, stop in zip(quantities.times, schedule.finished_by(quantities.times), strict=True):
        integrals[done:stop], done = stepper.forward(pieces[done:stop], mu), stop
        curves.append([s.value(propagator.means(s, mu, t)) for s in problem.observed_at(t)])
        if problem.absorbing_walls:
            stepper.load(schedule.instant(t * (1 - 1e-12), control[schedule.interval[max(stop - 1, 0)]]))
            fluxes.append(stepper.rates(mu)[accounts.absorbed] * (0 < t < problem.closing_time))
    integrals[done:] = stepper.forward(pieces[done:], mu)
    totals, so_far = (
        integrals.sum(axis=0),
        np.cumsum(integrals[:, accounts.absorbed], axis=0) + propagator.start.absorbed,
    )
    totals[accounts.absorbed] = so_far[-1]
    outcome = assembled(
        propagator, control, quantities, mu, propagator.paid(integrals, schedule.efforts(control)), totals
    )
    outcome.values[quantities.passages] = so_far[schedule.finished_by(quantities.passage_times) - 1].T
    outcome.values[quantities.curves] = np.reshape(curves, quantities.curves.shape[::-1]).T
    outcome.values[quantities.fluxes] = np.reshape(fluxes, quantities.fluxes.shape[::-1]).T
    peaks = np.abs(outcome.values[quantities.fluxes]).max(axis=1, initial=0)[:, None]
    outcome.aliasing[quantities.curves] = outcome.aliasing[quantities.observed, None]
    for vector in (outcome.sensitivities, outcome.sizes, *outcome.slopes):
        vector[quantities.curves] = vector[quantities.observed, None]
        vector[quantities.passages] = vector[quantities.absorbed, None]
        vector[quantities.fluxes] = vector[quantities.absorbed, None] * peaks
    outcome.displacements = displacements(propagator, totals)
    lost = sum(
        totals[a]
        for a, wall in zip(accounts.absorbed, problem.absorbing_walls, strict=True)
        if not wall.reset
    )
    outcome.mass_defect = float(mu.sum() + lost + totals[accounts.killed] - 1)
    # Round-off adds up as a random walk over the stages, and shows in the mass.
    stages = (propagator.budget.spent - spent) / propagator.grid.size
    outcome.floors[Part(Source.ROUND_OFF)] = (
        2 * abs(outcome.mass_defect) + _EPSILON * (10 + math.sqrt(stages))
    ) * outcome.sizes
    if isinstance(problem.initial, JointDensity):
        outcome.floors[Part(Source.START)] = problem.initial.doubt * outcome.sensitivities
    if math.isfinite(problem.closing_time):
        outcome.floors[Part(Source.CLOSING)] = np.abs(mu).sum() * outcome.sensitivities
    return outcome


def displacements(propagator: Propagator, totals: Array) -> dict[Part, float]:
    grid, accounts = propagator.grid, propagator.accounts
    moved = {
        Part(Source.BOX, i, side): float(totals[accounts.pushed[i, side]] + propagator.start.cut_off[i, side])
        for i, axis in enumerate(grid.axes)
        for side in (0, 1)
        if axis.ends[side] is Boundary.OPEN
    }
    return moved | ({Part(Source.CAP): float(totals[accounts.withheld])} if totals[accounts.withheld] else {})


def assembled(
    propagator: Propagator,
    control: Array,
    quantities: Quantities,
    mu: Array,
    paid: Array,
    totals: Array,
    duration: float | None = None,
) -> Outcome:
    """From the final masses, the problem's integrals, and the accounts. Curves are left at zero.

    `duration` is the time that the integrals cover, if it is not the horizon.
    """
    problem, grid, accounts = propagator.problem, propagator.grid, propagator.accounts
    duration, masses = duration or problem.horizon, propagator.stepper.resets.landed(mu)
    measured, sensitivities, sizes, aliasing = np.zeros((4, quantities.size))
    outcome = Outcome(
        measured, sensitivities, np.zeros((len(grid.axes), quantities.size)), sizes, aliasing, masses
    )
    outcome.means = propagator.means(problem.terminal, mu)
    per_cell = _EDGE_SLOPE / np.array(grid.shape)

    def enter(place: int, value: float, sensitivity: float, size: float) -> None:
        outcome.values[place], outcome.sensitivities[place], outcome.sizes[place] = value, sensitivity, size
        outcome.slopes[:, place] = sensitivity * per_cell

    lefts = list(zip(quantities.constraints, (c.left for c in problem.constraints.values()), strict=True))
    of_the_law = [
        (TERMINAL, problem.terminal),
        *zip(quantities.observed, problem.observed.values(), strict=True),
    ]
    for place, statistic in [
        *of_the_law,
        *((place, left) for place, left in lefts if isinstance(left, Statistic)),
    ]:
        _measure(propagator, statistic, mu, outcome, place)
    over_time = [RUNNING, *(place for place, left in lefts if not isinstance(left, Statistic))]
    for place, value, parts in zip(over_time, paid, problem.integrands.values(), strict=True):
        exits = [problem.exit_cost_at(wall) for wall in problem.absorbing_walls if place == RUNNING]
        sensitivity = duration * _range(propagator, control, parts.alive) + sum(
            _range(propagator, control, e) for e in exits
        )
        enter(place, value, sensitivity, abs(value))
    for place, account in zip(quantities.absorbed, accounts.absorbed, strict=True):
        enter(place, totals[account], max(1, totals[account]), max(1, totals[account]))
    for place in quantities.lifetime:
        enter(place, totals[accounts.alive], max(duration, totals[accounts.alive]), totals[accounts.alive])
    for vector in (outcome.values, outcome.sensitivities, outcome.sizes, outcome.aliasing, *outcome.slopes):
        vector[TOTAL] = vector[TERMINAL] + vector[RUNNING]
    return outcome


def _range(propagator: Propagator, control: Array, expression: Expr) -> float:
    """Over the box, at a few times. Mass that is lost pays nothing, so then zero is in the range."""
    problem, grid = propagator.problem, propagator.grid
    if expression == 0:
        return 0.0
    ranges, sparse = [], np.ix_(*(axis.position(np.linspace(0, axis.points - 1, 9)) for axis in grid.axes))
    for k in np.unique(np.linspace(0, len(control) - 1, 5).astype(int)):
        t = (k + 1) * problem.horizon / len(control)
        x = grid.frame.to_states(t, sparse) if grid.frame else sparse
        rates = values([expression], problem.variables, t, *x, *control[k])
        ranges.append(np.ptp(np.append(rates, [0] * bool(problem.absorbing_walls or problem.loses_mass))))
    return float(max(ranges))


def _measure(propagator: Propagator, statistic: Statistic, mu: Array, outcome: Outcome, place: int) -> None:
    grid, means = propagator.grid, propagator.means(statistic, mu)
    weights = statistic.gradient(means)
    influence, pairs = (
        grid.inner(propagator.weighted_features(statistic, weights)),
        list(zip(weights, statistic.features, strict=True)),
    )
    extent = float(np.ptp(np.append(influence, 0)) if propagator.problem.loses_mass else np.ptp(influence))
    # An indicator may be constant on the whole box and switch just outside it.
    hidden = sum(abs(w) for w, f in pairs if f.has(Step) and np.ptp(grid.inner(propagator.feature(f))) < 1e-9)
    outcome.values[place], outcome.sensitivities[place] = statistic.value(means), extent + hidden
    outcome.sizes[place] = sum(abs(w) * (np.abs(propagator.feature(f)) @ np.abs(mu)) for w, f in pairs)
    rough = {i for feature in statistic.features for i in rough_axes(grid.axes, feature)}
    rough |= set(grid.frame.carried) if grid.frame and rough & set(grid.frame.carried) else set()
    for i, n in enumerate(grid.shape):
        steepest = 0.0 if i in rough else float(np.abs(np.diff(influence, axis=i)).max())
        outcome.slopes[i, place] = max(_EDGE_SLOPE * extent / n, steepest) + hidden
        if i in rough:
            overlap = _overlap(grid, i, influence, outcome.masses)
            outcome.aliasing[place] += max(
                overlap, _straddling(i, influence, outcome.masses) / ALIASING_SAFETY
            )
        if grid.scheme.positive:
            # Linear interpolation of a point adds a variance that depends on its place in a cell: up to a
            # quarter.
            bend = np.diff(influence, 2, axis=i) * outcome.masses.take(range(1, n - 1), i)
            outcome.aliasing[place] += abs(bend.sum()) / 8 / ALIASING_SAFETY


def _overlap(grid: Grid, i: int, influence: Array, masses: Array) -> float:
    """Of the shortest waves in both, along an axis, with no help from their signs."""
    waves = []
    for on_nodes in (influence, masses):
        lines = np.moveaxis(on_nodes, i, 0).reshape(grid.shape[i], -1)
        around = np.vstack([lines, lines[:_WAVE_ORDER]]) if grid.axes[i].periodic else lines
        waves.append(np.diff(around, _WAVE_ORDER, axis=0))
    return float(np.abs((waves[0] * waves[1]).sum(axis=1)).sum()) / 4**_WAVE_ORDER


def _straddling(i: int, influence: Array, masses: Array) -> float:
    """A law that is narrower than a cell along an axis may lie anywhere in it, so the masses beside a jump
    may all belong on its other side. Zero if the law's marginal is resolved."""
    influence, masses = (np.moveaxis(a, i, 0).reshape(masses.shape[i], -1) for a in (influence, masses))
    if negative_mass(masses.sum(axis=1)) < UNRESOLVED_LAW:
        return 0.0
    return float((np.abs(np.diff(influence, axis=0)) * (np.abs(masses[1:]) + np.abs(masses[:-1]))).sum())


def negative_mass(masses: Array) -> float:
    return float(np.abs(np.minimum(masses, 0).sum()))


def roughness(masses: Array) -> Array:
    """For each axis, how much of the masses lies in its shortest waves."""
    return np.array([np.abs(np.diff(masses, _WAVE_ORDER, axis=i)).sum() for i in range(masses.ndim)])
