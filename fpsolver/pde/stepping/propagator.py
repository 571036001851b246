"""The problem on one grid: a step for each control interval, forward or backward."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.model.functions import TIME
from fpsolver.model.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.model.statistics import Statistic
from fpsolver.model.visibility import time_slices
from fpsolver.pde.budget import Budget
from fpsolver.pde.operator.coefficients import Instants, Pairing
from fpsolver.pde.operator.generator import Generator
from fpsolver.pde.space import projection
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.checkpoints import reversed_states

# The fourth-order commutator-free Magnus step: two flows, each of a mean over the two Gauss points.
_GAUSS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_MAGNUS = (0.5 + math.sqrt(3) / 3, 0.5 - math.sqrt(3) / 3)


class Piece(NamedTuple):
    """A stretch of time over which the coefficients are held at their mean over `instants`."""

    instants: Instants
    duration: float


@dataclass
class Ledger:
    """What a forward solve gathers on its way."""

    occupancy: Array
    absorbed: Array
    largest: Array


@dataclass(frozen=True)
class Hamiltonian:
    """v -> the cost as a function of one interval's control, up to a constant, followed by its gradient."""

    pairings: list[Pairing]

    def __call__(self, v: Array) -> Array:
        return sum((pairing(v) for pairing in self.pairings[1:]), self.pairings[0](v))


class Propagator:
    """Masses mu and functions p are flat vectors of `grid`; a control is (intervals, controls)."""

    def __init__(self, problem: Problem, grid: Grid, intervals: int, budget: Budget | None = None) -> None:
        self.problem, self.grid, self.intervals = problem, grid, intervals
        self.budget = budget or Budget()
        self.budget.hold(grid.size * (8 + len(problem.features)))
        self.generator = Generator(problem, grid, self.budget)
        self.step_length = problem.horizon / intervals
        masses, self.absorbed_at_start = projection.initial_masses(problem, grid)
        self._initial = grid.field(masses)
        self._features: dict[Expr, Array] = {}
        self._occupancy = grid.field()

    def initial(self) -> Array:
        return self.grid.copy(self._initial)

    def feature(self, expression: Expr) -> Array:
        if expression not in self._features:
            found = np.broadcast_to(projection.cost_values(self.grid, expression), self.grid.shape)
            if (bad := np.argwhere(~np.isfinite(found))).size:
                point = [axis.nodes[j] for axis, j in zip(self.grid.axes, bad[0], strict=True)]
                raise self.problem.not_finite(self.problem.horizon, point, self.problem.controls.guess[-1])
            self._features[expression] = self.grid.field(found)
        return self._features[expression]

    def means(self, statistic: Statistic, mu: Array) -> Array:
        return np.array([self.feature(feature) @ mu for feature in statistic.features])

    def weighted_features(self, statistic: Statistic, weights: Array) -> Array:
        total = self.grid.field()
        for weight, feature in zip(weights, statistic.features, strict=True):
            total += weight * self.feature(feature)
        return total

    def pieces(self, k: int) -> Iterator[Piece]:
        start, stop = k * self.step_length, (k + 1) * self.step_length
        if not self.problem.time_dependent:
            yield Piece(((np.float64(start), 1.0),), self.step_length)
            return
        switches, slack = self.problem.switching_times, 1e-12 * self.problem.horizon
        inside = switches[(switches > start + slack) & (switches < stop - slack)]
        for begin, end in itertools.pairwise([start, *inside, stop]):
            needed = math.ceil(self._slices * (end - begin) / self.problem.horizon - 1e-9)
            count = math.ceil(max(needed, 1) * self.grid.time_factor)
            length = (end - begin) / count
            for j in range(count):
                times = [np.float64(begin + (j + node) * length) for node in _GAUSS]
                for shares in (_MAGNUS, _MAGNUS[::-1]):
                    yield Piece(tuple(zip(times, shares, strict=True)), length / 2)

    @cached_property
    def _slices(self) -> int:
        return time_slices(self.problem)

    def ledger(self) -> Ledger:
        return Ledger(self.grid.field(), self.absorbed_at_start.copy(), np.zeros(len(self.generator.terms)))

    def forward(self, k: int, u: Array, mu: Array, ledger: Ledger | None = None) -> float:
        """Carry mu over interval k in place, and return the running cost paid on it."""
        generator, occupancy, paid = self.generator, self._occupancy, 0.0
        leaking = ledger is not None and bool(self.problem.absorbing_walls)
        for instants, duration in self.pieces(k):
            generator.load(instants, u)
            stepping = generator.stepping(duration)
            paid += generator.effort * duration
            if generator.source.size or leaking:
                occupancy[:] = 0
                generator.forward(stepping, mu, occupancy)
                paid += float(generator.source @ occupancy) if generator.source.size else 0.0
                if ledger:
                    ledger.occupancy += occupancy
                    ledger.absorbed += generator.absorbed(occupancy) if leaking else 0.0
            else:
                generator.forward(stepping, mu, ledger.occupancy if ledger else occupancy[:0])
            if ledger:
                np.maximum(ledger.largest, generator.largest, out=ledger.largest)
        return paid

    def backward(self, k: int, u: Array, rows: Array) -> float:
        """Carry each row back over interval k in place. The last row gathers the running cost of the state;
        the rest of the running cost is returned."""
        generator, effort = self.generator, 0.0
        for instants, duration in reversed([*self.pieces(k)]):
            generator.load(instants, u)
            stepping = generator.stepping(duration)
            effort += generator.effort * duration
            for i, p in enumerate(rows):
                generator.backward(stepping, p, paying=i == len(rows) - 1)
        return effort

    def linearise(self, k: int, u: Array, mu: Array, p: Array) -> Hamiltonian:
        """Carry p back over interval k in place. The Hamiltonian's gradient at u is exactly that of
        the running cost plus <mu at the end, p at the end>, given mu at the start."""
        generator, pieces = self.generator, [*self.pieces(k)]

        def advance(j: int, masses: Array) -> Array:
            generator.load(pieces[j].instants, u)
            masses = self.grid.copy(masses)
            generator.forward(generator.stepping(pieces[j].duration), masses)
            return masses

        pairings = []
        starts = reversed_states(mu, advance, len(pieces) - 1, self.room() / 2)
        for (instants, duration), start in zip(reversed(pieces), starts, strict=True):
            generator.load(instants, u)
            pairings += generator.linearise(instants, duration, start, p)
        return Hamiltonian(pairings)

    def instant(self, t: float, u: Array, mu: Array, p: Array) -> Hamiltonian:
        """<mu, L(t, v) p + r(t, v)>, the paper's Hamiltonian."""
        instants = ((np.float64(t), 1.0),)
        self.generator.load(instants, u)
        return Hamiltonian(self.generator.hamiltonian(instants, mu, p))

    def rate(self, t: float, u: Array, mu: Array, p: Array) -> float:
        """<mu, L(t, u) p + r(t, u)>"""
        self.generator.load(((np.float64(t), 1.0),), u)
        return self.generator.rate(mu, p)

    def room(self) -> float:
        """How many vectors a pass may keep: a third of the memory that the generator leaves."""
        return min(self.budget.memory / 8 - self.generator.stored_numbers, 1e12) / 3 / self.grid.size

    def effort(self, control: Array) -> float:
        """The part of the running cost that holds no state."""
        rows = [
            (duration * share, t, *u)
            for k, u in enumerate(control)
            for instants, duration in self.pieces(k)
            for t, share in instants
        ]
        weights, *at = np.array(rows).T
        return float(weights @ values([self.problem.effort], (TIME, *self.problem.controls.symbols), *at)[0])

    def cost(self, control: Array) -> float:
        """The total cost by one solve, and with no error estimate."""
        terminal = self.problem.terminal
        if not terminal.linear:
            mu = self.initial()
            paid = sum(self.forward(k, u, mu) for k, u in enumerate(control))
            return paid + terminal.value(self.means(terminal, mu))
        # Backward stencils are the cheaper ones.
        origin = np.zeros(len(terminal.features))
        p = self.weighted_features(terminal, terminal.gradient(origin))
        effort = sum(self.backward(k, control[k], p[None]) for k in reversed(range(len(control))))
        return effort + terminal.value(origin) + float(p @ self._initial)

    def hamiltonians(self, control: Array) -> tuple[float, Iterator[tuple[int, Hamiltonian]]]:
        """The total cost, and each interval with its Hamiltonian, from the last to the first."""
        paid = np.zeros(len(control))

        def advance(k: int, mu: Array) -> Array:
            mu = self.grid.copy(mu)
            paid[k] = self.forward(k, control[k], mu)
            return mu

        states = reversed_states(self._initial, advance, len(control), self.room())
        terminal = self.problem.terminal
        means = self.means(terminal, next(states))
        p = self.weighted_features(terminal, terminal.gradient(means))
        backwards = zip(reversed(range(len(control))), states, strict=True)
        return float(paid.sum()) + terminal.value(means), (
            (k, self.linearise(k, control[k], mu, p)) for k, mu in backwards
        )

    def cost_and_gradient(self, control: Array) -> tuple[float, Array]:
        """The total cost and its exact derivative in each entry of the control."""
        cost, hamiltonians = self.hamiltonians(control)
        return cost, np.array([hamiltonian(control[k])[1:] for k, hamiltonian in hamiltonians])[::-1]
