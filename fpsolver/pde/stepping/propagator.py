"""A system on one grid: its masses forward, its functions backward, and the exact gradient of its
readings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sympy import Expr, Float

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.compiled.program import NO_NUMBERS
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Mean, Probe, Total, weights_of
from fpsolver.core.readings import TOTAL, Weighing
from fpsolver.core.system import System
from fpsolver.expressions.functions import DIFFERENCE_STEP
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import cost_values
from fpsolver.pde.space.start import cut_off, spread_start
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper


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

    It serves any values of the free inputs that break where the system's own do.
    """

    def __init__(
        self, system: System, grid: Grid, budget: Budget | None = None, stops: Sequence[float] | Array = ()
    ) -> None:
        self.system = system
        self.budget = budget or Budget()
        self.stepper = Stepper(system, grid, self.budget)
        self.grid = self.stepper.grid
        self.schedule = Schedule.of(system, self.grid, stops)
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
            raise self.system.not_finite(t, grid.frame.to_states(t, point) if grid.frame else point)
        return self.stepper.exits.lifted(on_nodes)

    def _final_slopes(self, probes: Sequence[Probe], weights: Array, mu: Array) -> Array:
        """Return the derivative of a weighted sum of means in each derived input, at the horizon.

        It is a difference, since a feature may jump where its mean does not.
        """
        final = np.array(self._derived.at(self.system.horizon))
        sizes = np.abs(self._derived.columns(self.schedule.ends)).max(axis=0)
        steps = np.diag(DIFFERENCE_STEP * np.where(sizes > 0, sizes, 1))
        slopes = np.zeros(len(final))
        for probe, weight in zip(probes, weights, strict=True):
            for j, symbol in enumerate(self._derived.symbols):
                if isinstance(probe, Mean) and probe.feature.has(symbol):
                    above, below = (
                        self._on_nodes(probe.feature, final + side * steps[j], None) for side in (1, -1)
                    )
                    slopes[j] += weight * (above - below) @ mu / (2 * steps[j, j])
        return slopes

    def influence(self, probes: Sequence[Probe], weights: Array) -> Array:
        """Return the derivative of a weighted sum of probes in the final masses. Only the means have one."""
        total = self.grid.field()
        for probe, weight in zip(probes, weights, strict=True):
            if isinstance(probe, Mean):
                total += weight * self.feature(probe.feature)
        return total

    def terminal_influence(self, mu: Array) -> Array:
        """Return the derivative of the terminal cost in the final masses, at mu."""
        terminal = self.system.readings.terminal
        return self.influence(terminal.probes, terminal.gradient(self.measure(terminal.probes, mu)))

    def measure(
        self,
        probes: Sequence[Probe],
        mu: Array,
        totals: Array = NO_NUMBERS,
        rates: Array = NO_NUMBERS,
        t: float | None = None,
    ) -> Array:
        """Return some probes, from the masses at the time t and the totals and rates of the tallies then."""
        tallies = self.system.tallies
        return np.array(
            [
                self.feature(probe.feature, t) @ mu
                if isinstance(probe, Mean)
                else (totals if isinstance(probe, Total) else rates)[tallies.index(probe.tally)]
                for probe in probes
            ]
        )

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

    def cost(self, inputs: Inputs) -> float:
        """Return the total cost by one solve, with no error estimate."""
        readings = self.system.readings
        pieces = self.under(inputs)
        if not readings.terminal.linear:
            mu = self.initial()
            totals = self.start.integrals + self.forward(pieces, mu).sum(axis=0)
            total = readings[TOTAL].statistic
            return float(total.value(self.measure(total.probes, mu, totals)))
        # The stencils of L are cheaper than those of its transpose.
        origin = np.zeros(len(readings.terminal.probes))
        p = self.influence(readings.terminal.probes, readings.terminal.gradient(origin))
        paid = self.backward(pieces, p[None]) + self.start.integrals[self.running_column]
        return float(paid + readings.terminal.value(origin) + p @ self.start.masses)

    def differentiate(self, inputs: Inputs, weighing: Weighing) -> tuple[Array, Array]:
        """Return the goals, and the gradient of their weighted sum in the vector of the free inputs.

        The gradient is the reverse-mode derivative of the steps, and so is exact on this grid.
        """
        pieces, mu = self.under(inputs), self.initial()
        integrals, fillings = self.stepper.taped(pieces, mu)
        measured = self.measure_goals(pieces, mu, integrals)
        adjoint = self.adjoint(measured, weighing)
        on_pieces = self.stepper.unwind(pieces, fillings, adjoint.p, adjoint.of_rates)
        return self.system.readings.goals.values(measured), self.gradient(pieces, on_pieces, adjoint, mu)

    def measure_goals(self, pieces: Schedule, mu: Array, integrals: Array) -> Array:
        """Return the probes of the goals, from the final masses and the stepper's integrals on all pieces."""
        self.last_integrals = self.start.integrals + self.with_efforts(pieces, integrals).sum(axis=0)
        return self.measure(self.system.readings.goals.probes, mu, self.last_integrals)

    def adjoint(self, measured: Array, weighing: Weighing) -> Adjoint:
        """Return what a backward solve starts from, to differentiate the weighted goals at these probes."""
        gauge = self.system.readings.goals
        weights = gauge.pullback(measured, weighing(gauge.values(measured)))
        of_rates = self.stepper.weights(weights_of(self.system.tallies, gauge.probes, weights))
        return Adjoint(self.influence(gauge.probes, weights), weights, of_rates)

    def gradient(self, pieces: Schedule, on_pieces: Array, adjoint: Adjoint, mu: Array) -> Array:
        """Return the whole gradient, from the stepper's slopes on each piece and the final masses."""
        system, inputs = self.system, pieces.inputs
        probes, integrands = system.readings.goals.probes, system.readings.integrands
        times = pieces.times[:, : on_pieces.shape[1]].ravel()
        gradient = inputs.pullback(times, on_pieces.reshape(len(times), -1).T)
        gradient += pieces.effort_gradient(integrands, weights_of(integrands, probes, adjoint.of_probes))
        if inputs.derived:
            final = self._final_slopes(probes, adjoint.of_probes, mu)
            gradient += inputs.derived[0].pullback(np.array([system.horizon]), final[:, None])
        return gradient
