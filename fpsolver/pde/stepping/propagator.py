"""The problem on one grid: masses forward, functions backward, and the exact gradient of what they give."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values, with_slopes
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.pde.space import projection
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.start import start
from fpsolver.pde.stepping.checkpoints import reversed_states
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper
from fpsolver.problem.averages import Statistic

# v -> the cost as a function of one interval's control, up to a constant, followed by its gradient.
Hamiltonian = Callable[[Array], Array]


class Propagator:
    """Masses mu and functions p are flat vectors of `grid`; a control is (intervals, controls).

    The schedule also stops at each of `stops`.
    """

    stepper_type: type[Stepper] = Stepper
    schedule_type: type[Schedule] = Schedule

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        intervals: int,
        budget: Budget | None = None,
        stops: Sequence[float] | Array = (),
    ) -> None:
        self.problem, self.grid, self.intervals = problem, grid, intervals
        self.budget = budget or Budget()
        self.stepper = self.stepper_type(problem, grid, self.budget)
        self.accounts, self.schedule = (
            self.stepper.accounts,
            self.schedule_type(problem, grid, intervals, stops),
        )
        self.step_length = problem.horizon / intervals
        self.start = start(problem, grid, self.stepper.resets)
        self._features: dict[Expr, Array] = {}
        self._running_only = self.stepper.weights(np.ones(1))
        self.totals = np.zeros(self.accounts.size)  # the accounts of the last gradient

    def initial(self) -> Array:
        return self.grid.copy(self.start.masses)

    def feature(self, expression: Expr, t: float | None = None) -> Array:
        """At the horizon, unless another time is given; they differ only in a frame."""
        problem, grid = self.problem, self.grid
        final = t is None or not grid.frame
        if final and expression in self._features:
            return self._features[expression]
        t = problem.horizon if t is None else t
        on_nodes = np.broadcast_to(projection.cost_values(grid, expression, t), grid.shape)
        if (bad := np.argwhere(~np.isfinite(on_nodes))).size:
            point = [axis.nodes[j] for axis, j in zip(grid.axes, bad[0], strict=True)]
            point = grid.frame.to_states(t, point) if grid.frame else point
            raise problem.not_finite(t, point, problem.controls.guess[-1])
        flat = self.stepper.resets.lifted(on_nodes)
        self._features |= {expression: flat} if final else {}
        return flat

    def means(self, statistic: Statistic | Objective, mu: Array, t: float | None = None) -> Array:
        return np.array([self.feature(feature, t) @ mu for feature in statistic.features])

    def weighted_features(self, statistic: Statistic | Objective, weights: Array) -> Array:
        total = self.grid.field()
        for weight, feature in zip(weights, statistic.features, strict=True):
            total += weight * self.feature(feature)
        return total

    def paid(self, integrals: Array, efforts: Array) -> Array:
        """Each of the problem's integrands over the whole horizon, from its accounts and its efforts."""
        paid = integrals[:, self.accounts.paid].sum(axis=0) + efforts[0].sum(axis=1)
        paid[0] += self.start.paid
        return paid

    def forward(self, k: int, u: Array, mu: Array) -> float:
        """Carry mu over interval k in place, and return the running cost paid on it."""
        integrals = self.stepper.forward(self.schedule.pieces(u, self.schedule.of(k)), mu)
        return float(integrals[:, self.accounts.running].sum() + self.schedule.effort_on(k, u)[0])

    def backward(self, k: int, u: Array, rows: Array) -> float:
        """Carry each row back over interval k in place. The last row gathers the running cost of the state;
        the rest of the running cost is returned."""
        pieces = self.schedule.pieces(u, self.schedule.of(k))
        for p in rows[:-1]:
            self.stepper.backward(pieces, p)
        self.stepper.backward(pieces, rows[-1], self._running_only)
        return float(self.schedule.effort_on(k, u)[0])

    def _hamiltonian(self, pieces: Array, slopes: list[Array], effort: Hamiltonian) -> Hamiltonian:
        def hamiltonian(v: Array) -> Array:
            pieces[:, 1 : 1 + len(v)] = v
            paired = (
                self.stepper.paired(*pair, self._running_only) for pair in zip(pieces, slopes, strict=True)
            )
            return sum(paired, effort(v))

        return hamiltonian

    def linearise(self, k: int, u: Array, mu: Array, p: Array) -> Hamiltonian:
        """Carry p back over interval k in place. The Hamiltonian's gradient at u is exactly that of
        the running cost plus <mu at the end, p at the end>, given mu at the start."""
        stepper, pieces, slopes = self.stepper, self.schedule.pieces(u, self.schedule.of(k)), []

        def advance(j: int, masses: Array) -> Array:
            stepper.forward(pieces[j : j + 1], masses := self.grid.copy(masses))
            return masses

        starts = reversed_states(mu, advance, len(pieces) - 1, stepper.room() / 2)
        for piece, masses in zip(pieces[::-1, None], starts, strict=True):
            stepper.unwind(piece, stepper.taped(piece, self.grid.copy(masses))[1], p, self._running_only)
            slopes.append(stepper.slopes)
        return self._hamiltonian(pieces, slopes[::-1], lambda v: self.schedule.effort_on(k, v))

    def _effort_at(self, t: float, u: Array) -> Array:
        symbols = self.problem.controls.symbols
        return values(with_slopes((self.problem.effort,), symbols), (TIME, *symbols), t, *u)

    def instant(self, t: float, u: Array, mu: Array, p: Array) -> Hamiltonian:
        """<mu, L(t, v) p + r(t, v)>, the paper's Hamiltonian."""
        self.stepper.load(piece := self.schedule.instant(t, u))
        return self._hamiltonian(
            piece[None], [self.stepper.instant_slopes(mu, p)], lambda v: self._effort_at(t, v)
        )

    def rate(self, t: float, u: Array, mu: Array, p: Array) -> float:
        """<mu, L(t, u) p + r(t, u)>"""
        self.stepper.load(self.schedule.instant(t, u))
        running = self.stepper.rates(mu)[self.accounts.running] + self._effort_at(t, u)[0]
        return float(mu @ self.stepper.applied(p) + running)

    def hamiltonians(self, control: Array) -> Iterator[tuple[int, Hamiltonian]]:
        """Each interval with its Hamiltonian, from the last to the first."""

        def advance(k: int, mu: Array) -> Array:
            self.forward(k, control[k], mu := self.grid.copy(mu))
            return mu

        states, terminal = (
            reversed_states(self.initial(), advance, len(control), self.stepper.room()),
            self.problem.terminal,
        )
        p = self.weighted_features(terminal, terminal.gradient(self.means(terminal, next(states))))
        for k, mu in zip(reversed(range(len(control))), states, strict=True):
            yield k, self.linearise(k, control[k], mu, p)

    @cached_property
    def total_cost(self) -> Objective:
        return Objective(self.problem)

    def cost(self, control: Array) -> float:
        """The total cost by one solve, and with no error estimate."""
        terminal, pieces, efforts = (
            self.problem.terminal,
            self.schedule.pieces(control),
            self.schedule.efforts(control),
        )
        if not terminal.linear:
            integrals = self.stepper.forward(pieces, mu := self.initial())
            return float(self.paid(integrals, efforts)[0] + terminal.value(self.means(terminal, mu)))
        # Backward stencils are the cheaper ones.
        origin = np.zeros(len(terminal.features))
        p = self.weighted_features(terminal, terminal.gradient(origin))
        self.stepper.backward(pieces, p, self._running_only)
        return float(efforts[0, 0].sum() + self.start.paid + terminal.value(origin) + p @ self.start.masses)

    def value_and_gradient(self, control: Array, objective: Objective) -> tuple[Objective.Value, Array]:
        """The objective, and its exact derivative in each entry of the control."""
        pieces, efforts, mu = self.schedule.pieces(control), self.schedule.efforts(control), self.initial()
        integrals, fillings = self.stepper.taped(pieces, mu)
        self.totals = integrals.sum(axis=0)
        value = objective(self.means(objective, mu), self.paid(integrals, efforts))
        p = self.weighted_features(objective, value.by_means)
        on_pieces = self.stepper.unwind(pieces, fillings, p, self.stepper.weights(value.by_integrals))
        gradient = np.einsum("i,jik->kj", value.by_integrals, efforts[1:])
        np.add.at(gradient, self.schedule.interval, on_pieces)
        return value, gradient

    def cost_and_gradient(self, control: Array) -> tuple[float, Array]:
        value, gradient = self.value_and_gradient(control, self.total_cost)
        return value.total, gradient
