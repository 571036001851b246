"""A system on one grid: its masses forward, its functions backward, and the exact gradient of its
readings."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Float

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.budget import Budget
from fpsolver.compiled.program import NO_NUMBERS, NO_ROWS
from fpsolver.core.complaints import not_finite
from fpsolver.core.courses import Followed, direct_gradient, followed, panels_for
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Accumulation, Mean, OfMasses, Peak, Probe, Rate, Total, weights_of
from fpsolver.core.readings import FIRST_CONSTRAINT, TOTAL, Weighing
from fpsolver.core.system import System
from fpsolver.pde.space.distances import Measurement
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import cost_values
from fpsolver.pde.space.start import cut_off, spread_start
from fpsolver.pde.space.tables import against_nodes
from fpsolver.pde.stepping.looks import Looks
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper

# A gradient that follows a course holds about so many tables of all its looks.
_TABLES_OF_LOOKS = 6
# From p, the weights of the rates and any sources, to the slopes in the free inputs on each piece.
Unwind = Callable[[Array, Array, Array], Array]


class Start(NamedTuple):
    """The initial masses, and what they add at once to each column of the integrals."""

    masses: Array
    integrals: Array


class Adjoint(NamedTuple):
    """The function `p` at the horizon, with the weights of the goals' probes and of the equation's rates."""

    p: Array
    of_probes: Array
    of_rates: Array


class Propagator:
    """Masses mu and functions p are flat vectors of its `grid`. Its `schedule` also stops at the `stops`.

    It stops at some further `looks` too, and at the nodes of the `panels` if a reading follows a course.
    It serves any values of the free inputs that break where the system's own do.
    """

    # The work that a solve under its own inputs is spared, and one under any others is not.
    prepaid = 0.0

    def __init__(
        self,
        system: System,
        grid: Grid,
        budget: Budget | None = None,
        stops: Sequence[float] | Array = (),
        looks: Sequence[float] | Array = (),
    ) -> None:
        self.system = system
        self.budget = budget or Budget()
        self.stepper = Stepper(system, grid, self.budget)
        self.grid = self.stepper.grid
        self.panels = panels_for(system, grid.slice_factor) if system.readings.courses else None
        self.looks = Looks(system, self.grid, self.budget)
        self.schedule = Schedule.of(
            system, self.grid, stops, np.append(looks, self.panels.times if self.panels else ())
        )
        self.follows_goals = any(isinstance(p, Accumulation | Peak) for p in system.readings.goals.probes)
        self.start = self.started(grid.scheme.reach)
        self.running_column = system.tallies.index(system.readings.running)
        self.running_weights = self.stepper.weights(np.eye(len(system.tallies))[self.running_column])
        # These are the integrals of the last call to `differentiate`.
        self.last_integrals = self.start.integrals
        self._final_features: dict[Expr, Array] = {}
        self._derived = system.inputs.derived

    def started(self, reach: int) -> Start:
        """Return the initial law, spread over so many nodes to each side."""
        grid, equation = self.grid, self.stepper.equation
        in_states = Grid(grid.frame.axes_at_start(grid.axes), grid.scheme_name) if grid.frame else grid
        padded = spread_start(self.system.initial, in_states, reach)
        masses, tallied = self.stepper.exits.started(padded, in_states.nodes)
        integrals = np.append(tallied, np.zeros(equation.columns - len(tallied)))
        integrals[equation.pushed] = cut_off(in_states, self.system.initial)
        return Start(masses, integrals)

    def initial(self) -> Array:
        return self.grid.copy(self.start.masses)

    def instant(self, t: float | Array, duration: float = 0.0) -> Schedule:
        """Return a piece with the coefficients of each time t."""
        return replace(Schedule.instant(self.system, self.grid, t, duration), inputs=self.schedule.inputs)

    def feature(self, expression: Expr, t: float | None = None) -> Array:
        """Return the vector whose product with masses is the mean of an expression.

        In a frame it depends on the time t, which is by default the horizon.
        """
        grid = self.grid
        if self._derived and expression.has(*self._derived.symbols):
            return self._on_nodes(expression, self._derived.at(self.system.horizon if t is None else t), t)
        final = t is None or not grid.frame
        if final and expression in self._final_features:
            return self._final_features[expression]
        flat = self._on_nodes(expression, (), t)
        if final:
            self._final_features[expression] = flat
        return flat

    def _on_nodes(self, expression: Expr, derived: Sequence[float] | Array, t: float | None) -> Array:
        """Return a feature with some values in the places of the derived inputs."""
        grid = self.grid
        t = self.system.horizon if t is None else t
        known = zip(self._derived.symbols, map(float, derived), strict=False)
        expression = expression.xreplace({symbol: Float(value) for symbol, value in known})
        on_nodes = np.broadcast_to(cost_values(grid, expression, t), grid.shape)
        if (bad := np.argwhere(~np.isfinite(on_nodes))).size:
            point = [axis.nodes[j] for axis, j in zip(grid.axes, bad[0], strict=True)]
            raise not_finite(self.system, t, grid.frame.to_states(t, point) if grid.frame else point)
        return self.stepper.exits.lifted(on_nodes)

    def of_masses(self, probe: OfMasses, mu: Array, t: float | None = None) -> Measurement:
        at = np.array([self.system.horizon if t is None else t])
        return self.looks.measure(probe, self.stepper.exits.on_nodes(mu[None]), at, self.system.inputs)

    def influence(self, probes: Sequence[Probe], weights: Array, mu: Array = NO_NUMBERS) -> Array:
        """Return the derivative of a weighted sum of probes in the final masses. A distance needs those."""
        total = self.grid.field()
        for probe, weight in zip(probes, weights, strict=True):
            if isinstance(probe, Mean):
                total += weight * self.feature(probe.feature)
            elif isinstance(probe, OfMasses) and weight:
                total += weight * self.stepper.exits.lifted(self.of_masses(probe, mu).influence[0])
        return total

    def terminal_influence(self, mu: Array) -> Array:
        """Return the derivative of the terminal cost in the final masses, at mu."""
        terminal = self.system.readings.terminal
        return self.influence(terminal.probes, terminal.gradient(self.measure(terminal.probes, mu)), mu)

    def measure(
        self,
        probes: Sequence[Probe],
        mu: Array,
        totals: Array = NO_NUMBERS,
        rates: Array = NO_NUMBERS,
        t: float | None = None,
        courses: Sequence[Followed] = (),
    ) -> Array:
        """Return some probes, from the masses at the time t and the totals and rates of the tallies then.

        Those over time have their values in the `courses`.
        """

        def measured(probe: Probe) -> Any:
            if isinstance(probe, Mean):
                return self.feature(probe.feature, t) @ mu
            if isinstance(probe, Total | Rate):
                return (totals if isinstance(probe, Total) else rates)[self.system.tallies.index(probe.tally)]
            return self.of_masses(probe, mu, t).values[0] if isinstance(probe, OfMasses) else 0.0

        found = np.array(list(map(measured, probes)))
        for course in courses:
            found[course.places] = course.values
        return found

    def with_efforts(self, pieces: Schedule, integrals: Array) -> Array:
        """Add the effort on each piece to the integrals that the stepper returned for it, and return them."""
        integrands = self.system.readings.integrands
        integrals[:, list(map(self.system.tallies.index, integrands))] += pieces.efforts(integrands).T
        return integrals

    def forward(self, pieces: Schedule, mu: Array) -> Array:
        """Carry mu over some pieces in place, and return the integrals on each, with their efforts."""
        return self.with_efforts(pieces, self.stepper.forward(pieces, mu))

    def backward(self, pieces: Schedule, rows: Array) -> float:
        """Carry each row back over some pieces in place. The last row gathers the running cost.

        The effort is the same at all states, and is returned instead.
        """
        for p in rows[:-1]:
            self.stepper.backward(pieces, p)
        self.stepper.backward(pieces, rows[-1], self.running_weights)
        return float(pieces.efforts([self.system.readings.running]).sum())

    def under(self, inputs: Inputs) -> Schedule:
        """Return the schedule under other inputs, and let the features read those."""
        self._derived = inputs.derived
        return self.schedule.under(inputs)

    def goals(self, inputs: Inputs) -> Array:
        """Return the goals by one forward solve, on the steps that `differentiate` takes."""
        pieces, mu, snapshots = self.under(inputs), self.initial(), self._snapshots()
        integrals = self.stepper.forward(pieces, mu, snapshots[1:])
        goals = self.system.readings.goals
        courses = _Courses(self, goals.probes, snapshots, inputs).found
        return goals.values(self.measure_goals(pieces, mu, integrals, courses))

    def cost(self, inputs: Inputs) -> float:
        """Return the total cost by one solve, with no error estimate."""
        readings = self.system.readings
        if not readings[TOTAL].statistic.linear:
            return float(self.goals(inputs)[:FIRST_CONSTRAINT].sum())
        pieces = self.under(inputs)
        # The stencils of L are cheaper than those of its transpose.
        origin = np.zeros(len(readings.terminal.probes))
        p = self.influence(readings.terminal.probes, readings.terminal.gradient(origin))
        paid = self.backward(pieces, p[None]) + self.start.integrals[self.running_column]
        return float(paid + readings.terminal.value(origin) + p @ self.start.masses)

    def differentiate(self, inputs: Inputs, weighing: Weighing) -> tuple[Array, Array]:
        """Return the goals, and the gradient of their weighted sum in the vector of the free inputs.

        The gradient is the reverse-mode derivative of the steps, and so is exact on this grid.
        """
        pieces, mu, snapshots = self.under(inputs), self.initial(), self._snapshots()
        integrals, unwind = self._taped(pieces, mu, snapshots)
        courses = _Courses(self, self.system.readings.goals.probes, snapshots, inputs)
        measured = self.measure_goals(pieces, mu, integrals, courses.found)
        adjoint = self.adjoint(measured, weighing, mu)
        sources, direct = courses.pullback(adjoint.of_probes)
        on_pieces = unwind(adjoint.p, adjoint.of_rates, sources)
        return self.system.readings.goals.values(measured), direct + self.gradient(
            pieces, on_pieces, adjoint, mu
        )

    def _taped(self, pieces: Schedule, mu: Array, snapshots: Array) -> tuple[Array, Unwind]:
        """Carry mu forward. Return the integrals, and what carries a function back over the same steps."""
        integrals, fillings = self.stepper.taped(pieces, mu, snapshots[1:])
        return integrals, functools.partial(self.stepper.unwind, pieces, fillings)

    def _snapshots(self) -> Array:
        """Return the start, and room for the masses after each piece, if a goal follows a course."""
        if not self.follows_goals:
            return NO_ROWS
        self.budget.hold(self.stepper.stored_numbers + _TABLES_OF_LOOKS * len(self.schedule) * self.grid.size)
        rows = aligned_zeros(1 + len(self.schedule), self.grid.size)
        rows[0] = self.start.masses
        return rows

    def measure_goals(
        self, pieces: Schedule, mu: Array, integrals: Array, courses: Sequence[Followed] = ()
    ) -> Array:
        """Return the probes of the goals, from the final masses and the stepper's integrals on all pieces."""
        self.last_integrals = self.start.integrals + self.with_efforts(pieces, integrals).sum(axis=0)
        return self.measure(self.system.readings.goals.probes, mu, self.last_integrals, courses=courses)

    def adjoint(self, measured: Array, weighing: Weighing, mu: Array = NO_NUMBERS) -> Adjoint:
        """Return what a backward solve starts from, to differentiate the weighted goals at these probes."""
        gauge = self.system.readings.goals
        weights = gauge.pullback(measured, weighing(gauge.values(measured)))
        of_rates = self.stepper.weights(weights_of(self.system.tallies, gauge.probes, weights))
        return Adjoint(self.influence(gauge.probes, weights, mu), weights, of_rates)

    def gradient(self, pieces: Schedule, on_pieces: Array, adjoint: Adjoint, mu: Array) -> Array:
        """Return the whole gradient, from the stepper's slopes on each piece and the final masses."""
        system, inputs = self.system, pieces.inputs
        probes, integrands = system.readings.goals.probes, system.readings.integrands
        times = pieces.times[:, : on_pieces.shape[1]].ravel()
        gradient = inputs.pullback(times, on_pieces.reshape(len(times), -1).T)
        gradient += pieces.effort_gradient(integrands, weights_of(integrands, probes, adjoint.of_probes))
        if inputs.derived:
            final, masses = np.array([system.horizon]), self.stepper.exits.on_nodes(mu[None])
            gradient += inputs.pullback(
                final, self.looks.input_slopes(probes, adjoint.of_probes, masses, final, inputs)
            )
        return gradient


class _Courses:
    """What has been `found` of the probes over time, from the masses before and after each piece."""

    def __init__(
        self, propagator: Propagator, probes: Sequence[Probe], snapshots: Array, inputs: Inputs
    ) -> None:
        self._propagator = propagator
        self._inputs = inputs
        self.found: list[Followed] = []
        if len(snapshots) and (panels := propagator.panels):
            self._rows = propagator.schedule.finished_by(panels.times.ravel())
            self._masses = masses = propagator.stepper.exits.on_nodes(snapshots)[self._rows]
            self._t = t = panels.inside.ravel()
            self._measured = functools.cache(lambda probe: propagator.looks.measure(probe, masses, t, inputs))
            self.found = followed(probes, panels, inputs, lambda probe: self._measured(probe).values)

    def pullback(self, weights: Array) -> tuple[Array, Array | float]:
        """Return the derivative of weights . probes in the masses after each piece, and the rest of it."""
        propagator, inputs = self._propagator, self._inputs
        if not (self.found and propagator.panels):
            return NO_ROWS, 0.0
        on_looks = np.zeros(self._masses.shape)
        gradient = direct_gradient(self.found, weights, propagator.panels, inputs)
        for each in self.found:
            probes, own = each.course.statistic.probes, each.on_probes(weights)
            for probe, weight in zip(probes, own, strict=True):
                on_looks += against_nodes(propagator.grid, weight) * self._measured(probe).influence
            if (slopes := propagator.looks.input_slopes(probes, own, self._masses, self._t, inputs)).any():
                gradient += inputs.pullback(self._t, slopes)
        rows, firsts = np.unique(self._rows, return_index=True)
        table = np.zeros((1 + len(propagator.schedule), *propagator.grid.shape))
        table[rows] = np.add.reduceat(on_looks, firsts)
        return propagator.stepper.exits.as_rows(table[1:]), gradient
