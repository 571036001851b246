"""The discrete generator L(t, u) on one grid, and its flow while time and control are held still."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import OverBudget
from fpsolver.model.functions import TIME
from fpsolver.model.numeric import function, values, with_slopes
from fpsolver.model.problem import Problem
from fpsolver.pde.budget import Budget
from fpsolver.pde.operator import kernels
from fpsolver.pde.operator.coefficients import Coefficient, Instants, Pairing, mean_over
from fpsolver.pde.operator.kernels import CONSTANT_DIFFUSION, CROSS, DIFFUSION, DRIFT
from fpsolver.pde.operator.layout import operator
from fpsolver.pde.operator.terms import terms
from fpsolver.pde.space.grid import Grid, aligned_zeros
from fpsolver.pde.space.projection import coefficient_values, cost_values
from fpsolver.pde.stepping import polynomials, powers
from fpsolver.pde.stepping.polynomials import Stepping

_NONE, _NO_TAPE = np.empty(0), np.empty((0, 0))
# What a stage and a call from Python cost beside their stencils, in units of work.
_STAGE_WORK, _CALL_WORK = 300, 60_000
# A kernel cannot be interrupted, so no call does more work than this.
_WORK_PER_CALL = 5e8
# Squaring has more round-off than stepping, so it is kept for where stepping is slow.
_WORTH_SQUARING = 1e8
_TAPE_NUMBERS = 4e6
_SPARE_FIELDS = 8


class Generator:
    """Holds the coefficients that `load` last put in it; every other method uses those."""

    def __init__(self, problem: Problem, grid: Grid, budget: Budget) -> None:
        self.problem, self.grid, self.budget = problem, grid, budget
        self.terms = terms(problem, grid)
        self._coefficients = [
            Coefficient(problem, grid, term.parts, coefficient_values) for term in self.terms
        ]
        self._state_cost = Coefficient(problem, grid, [(problem.state_cost, 1.0)], cost_values)
        stored = sum(coefficient.stored_fields for coefficient in [*self._coefficients, self._state_cost])
        self.stored_numbers = grid.size * (
            stored + len(self.terms) * (1 + grid.scheme.positive) + _SPARE_FIELDS
        )
        budget.hold(self.stored_numbers)

        self._raw = aligned_zeros(len(self.terms), grid.size)
        self.fields = grid.copy(self._raw) if grid.scheme.positive else self._raw
        self.source = grid.field() if problem.state_cost != 0 else _NONE
        self.effort = 0.0
        self.largest = np.zeros(len(self.terms))
        self._operator = operator(grid, self.terms, self.fields)
        self._work, self._replayed = aligned_zeros(2, grid.size), grid.field()
        self._rows = [*zip(self._coefficients, self._raw, strict=True)]
        self._rows += [(self._state_cost, self.source)] if self.source.size else []
        self._moving = [(coefficient, row) for coefficient, row in self._rows if not coefficient.fixed]
        self._most_stages = int(np.clip(8 * _TAPE_NUMBERS / grid.size, 40, 2000))
        self._effort = function((problem.effort,), (TIME, *problem.controls.symbols))
        self._loaded: tuple[Instants, bytes] | None = None
        self._stage_work = _STAGE_WORK + (grid.span[1] - grid.span[0]) * (
            1 + sum(6 if term.kind == CROSS else 1 for term in self.terms)
        )
        self._rates = np.array([_rates(term.kind, grid) for term in self.terms]).reshape(-1, 3).T
        place = {
            (term.kind == DRIFT, term.axis): i for i, term in enumerate(self.terms) if term.kind != CROSS
        }
        # For each axis with a drift: that term, and the diffusion along the same axis if there is one.
        self._drifts = [(i, place.get((False, axis))) for (drift, axis), i in place.items() if drift]

    def load(self, instants: Instants, u: Array) -> None:
        """Hold the weighted mean of the coefficients at `instants`, under the control value u."""
        key = (instants if self.problem.time_dependent else (), u.tobytes())
        if key == self._loaded:
            return
        parts = tuple(u)
        for coefficient, row in self._moving if self._loaded else self._rows:
            coefficient.load(instants, parts, row)
        self.effort = float(mean_over(instants, self._effort, parts)[0])
        if len(instants) > 1:
            self._keep_diffusion_positive()
        if self.grid.scheme.positive:
            self._fit_exponentially()
        kernels.measure(self.fields, *self.grid.span, self.largest)
        self._loaded = key
        sizes = sum(self.largest.tolist()) + self.effort + (self.source.sum() if self.source.size else 0)
        if not math.isfinite(sizes):
            self._loaded = None
            raise self._not_finite(instants, u)

    def _keep_diffusion_positive(self) -> None:
        """One weight of the Magnus mean is negative, and can undershoot where the noise switches on."""
        for term, row in zip(self.terms, self._raw, strict=True):
            if term.kind in (DIFFUSION, CONSTANT_DIFFUSION):
                np.maximum(row, 0, out=row)

    def _peclet(self, drift: int, diffusion: int) -> Array:
        """Half the cell Peclet number, kept where its hyperbolic functions are finite."""
        return np.clip(np.nan_to_num(np.abs(self._raw[drift]) / (2 * self._raw[diffusion])), 1e-8, 300)

    def _fit_exponentially(self) -> None:
        """Scharfetter-Gummel: with (|f|/2) coth(|f|/2D) for D, both jump rates of a node are positive."""
        self.fields[...] = self._raw
        for drift, diffusion in self._drifts:
            assert diffusion is not None
            fitted = np.abs(self._raw[drift]) / 2 / np.tanh(self._peclet(drift, diffusion))
            np.maximum(fitted, self._raw[diffusion], out=self.fields[diffusion])

    def _not_finite(self, instants: Instants, u: Array) -> Exception:
        problem = self.problem
        for t, _ in instants:
            found = values([e for _, e in problem.coefficients], problem.variables, t, *self.grid.nodes, *u)
            if (bad := np.argwhere(~np.isfinite(found))).size:
                point = [axis.nodes[j] for axis, j in zip(self.grid.axes, bad[0, 1:], strict=True)]
                return problem.not_finite(t, point, u)
        return OverBudget("its coefficients overflow")

    def stepping(self, duration: float) -> Stepping:
        """The cheaper of RK4 at its stability limit and the Chebyshev series."""
        explicit, decay, spin = self._rates.dot(self.largest).tolist()
        self.budget.require(min(duration * explicit, math.sqrt(duration * decay) + duration * spin))
        steps = self._refined(duration * explicit)
        most_stages = self._most_stages
        if steps > 4 and polynomials.series_steps(duration, decay, 0, most_stages)[1] < 3.5 * steps:
            overhang = self._overhang(decay, spin)
            fewest, stages = polynomials.series_steps(duration, decay, overhang, most_stages)
            if stages < 3.5 * steps:
                return polynomials.chebyshev(duration, self._refined(fewest), decay, overhang)
        return polynomials.runge_kutta(duration, steps)

    def _refined(self, steps: float) -> int:
        # With changing coefficients the time factor has shortened the duration already.
        whole = steps if self.problem.time_dependent else max(1, math.ceil(steps))
        return max(1, math.ceil(whole * self.grid.time_factor))

    def _overhang(self, decay: float, spin: float) -> float:
        """Diffusion keeps the spectrum of a drift within a parabola, whatever the spacing: f^2/4D."""
        correlated = any(term.kind == CROSS for term in self.terms)
        total = 0.0
        for drift, diffusion in self._drifts:
            reach = self.largest[drift] * self.grid.scheme.radii[0] * (0.5 + spin / decay)
            if diffusion is not None and not correlated:
                reach = min(
                    reach, np.nanmax(self.fields[drift] ** 2 / (4 * self.fields[diffusion]), initial=0)
                )
            total += reach
        return total

    def _spend(self, stages: int) -> None:
        self.budget.spend(stages * self._stage_work + _CALL_WORK)

    def _march(self, stepping: Stepping, transposed: bool, state: Array, extra: Array, tape: Array) -> None:
        table, left = stepping
        if (work := stepping.stages * self._stage_work) > _WORTH_SQUARING and not tape.size:
            nodes = math.prod(self.grid.shape)
            squaring = powers.squaring_work(nodes, left) + nodes * (work / left + _CALL_WORK)
            if nodes <= powers.MOST_NODES and 32 * nodes**2 < self.budget.memory and squaring < work / 3:
                self._leap(stepping, transposed, state, extra)
                return
        self._spend(stepping.stages)
        at_once = left if tape.size else max(1, int(_WORK_PER_CALL / (len(table) * self._stage_work)))
        while left:
            kernels.march(
                self._operator, table, min(left, at_once), transposed, state, self._work, extra, tape
            )
            left -= min(left, at_once)

    def _leap(self, stepping: Stepping, transposed: bool, state: Array, extra: Array) -> None:
        """The same steps, through the dense matrix of one of them. It serves a stiff drift or a long time."""
        grid, nodes = self.grid, math.prod(self.grid.shape)
        self.budget.spend(powers.squaring_work(nodes, stepping.steps))

        def once(values: Array, extra: Array) -> Array:
            field = grid.field(values.reshape(grid.shape))
            self._march(Stepping(stepping.table, 1), transposed, field, extra, _NO_TAPE)
            return grid.inner(field).ravel()

        step = np.array([once(unit, _NONE) for unit in np.eye(nodes)]).T
        gathered = np.zeros(nodes) if transposed else once(np.zeros(nodes), extra)
        ends, sums = powers.powered(
            step, stepping.steps, np.column_stack([grid.inner(state).ravel(), gathered])
        )
        grid.inner(state)[...] = (ends[:, 0] + sums[:, 1]).reshape(grid.shape)
        if transposed:
            once(sums[:, 0], extra)

    def forward(self, stepping: Stepping, mu: Array, occupancy: Array = _NONE) -> None:
        """Carry the masses forward in place, and add their time integral to `occupancy`."""
        self._march(stepping, True, mu, occupancy, _NO_TAPE)

    def backward(self, stepping: Stepping, p: Array, *, paying: bool) -> None:
        """Carry a function back in place; if `paying`, it gathers the running cost of the state."""
        self._march(stepping, False, p, self.source if paying else _NONE, _NO_TAPE)

    def absorbed(self, occupancy: Array) -> Array:
        """The mass that leaves through each wall, shape (axes, 2), given the time integral of the masses."""
        spilled = self._work[0]
        kernels.stage(self._operator, spilled, occupancy, occupancy, (0.0, 1.0, 0.0, 0.0), True)
        return self.grid.lost(self.grid.padded(spilled))

    @cached_property
    def _steered(self) -> Any:
        """The terms that the control changes."""
        steered = {i for i, coefficient in enumerate(self._coefficients) if coefficient.controlled}
        if self.grid.scheme.positive:
            steered |= {i for pair in self._drifts if steered & set(pair) for i in pair if i is not None}
        return np.array(sorted(steered), np.int64)

    @cached_property
    def _tape(self) -> Array:
        return aligned_zeros(max(4, int(_TAPE_NUMBERS / self.grid.size)), self.grid.size)

    def _unwind(self, stepping: Stepping, mu: Array, p: Array, slopes: Array, occupancy: Array) -> None:
        table, steps = stepping
        if len(table) > len(self._tape):
            self._tape = aligned_zeros(len(table), self.grid.size)
        if stepping.stages > len(self._tape):
            first, middle = Stepping(table, steps // 2), self.grid.copy(mu)
            self.forward(first, middle)
            self._unwind(Stepping(table, steps - first.steps), middle, p, slopes, occupancy)
            self._unwind(first, mu, p, slopes, occupancy)
            return
        tape = self._tape[: stepping.stages]
        self._replayed[:] = mu
        self._march(stepping, True, self._replayed, occupancy, tape)
        self._spend(stepping.stages)
        kernels.unwind(self._operator, table, tape, p, self._work, self.source, slopes, self._steered)

    def linearise(self, instants: Instants, duration: float, mu: Array, p: Array) -> list[Pairing]:
        """Carry p back in place; return the cost of a control, to first order in the coefficients."""
        slopes = aligned_zeros(len(self._steered), self.grid.size)
        occupancy = self.grid.field() if self._state_cost.controlled else _NONE
        self._unwind(self.stepping(duration), mu, p, slopes, occupancy)
        return [*self._pairings(instants, duration, slopes, occupancy)]

    def hamiltonian(self, instants: Instants, mu: Array, p: Array) -> list[Pairing]:
        """The parts of <mu, L(v) p + r(v)> that depend on v, upwinded as for the loaded control."""
        slopes = aligned_zeros(len(self._steered), self.grid.size)
        kernels.add_slopes(self._operator, slopes, self._steered, mu, p, 1.0)
        return [*self._pairings(instants, 1.0, slopes, mu)]

    def rate(self, mu: Array, p: Array) -> float:
        """<mu, L p + r>"""
        flow = self._work[0]
        kernels.add_slopes(self._operator, _NO_TAPE, self._steered[:0], mu, p, 0.0)  # fills the ghosts
        kernels.stage(self._operator, flow, p, p, (0.0, 1.0, 0.0, 0.0), False)
        return float(mu @ flow + self.effort + (mu @ self.source if self.source.size else 0))

    @cached_property
    def _effort_and_slopes(self) -> Any:
        return function(
            with_slopes((self.problem.effort,), self.problem.controls.symbols),
            (TIME, *self.problem.controls.symbols),
        )

    def _pairings(
        self, instants: Instants, duration: float, slopes: Array, occupancy: Array
    ) -> Iterator[Pairing]:
        by_term = dict(zip(self._steered.tolist(), slopes, strict=True))
        for drift, diffusion in self._drifts if self.grid.scheme.positive else ():
            if diffusion is not None and drift in by_term:
                q = self._peclet(drift, diffusion)
                by_drift = np.where(q < 1e-3, 2 * q / 3, 1 / np.tanh(q) - q / np.sinh(q) ** 2)
                by_term[drift] += by_term[diffusion] * np.sign(self._raw[drift]) / 2 * by_drift
                by_term[diffusion] *= (q / np.sinh(q)) ** 2
        for term, slope in by_term.items():
            if self._coefficients[term].controlled:
                yield self._coefficients[term].paired(instants, slope)
        if self._state_cost.controlled:
            yield self._state_cost.paired(instants, occupancy)
        effort = self._effort_and_slopes
        yield lambda v: duration * mean_over(instants, effort, v)


def _rates(kind: int, grid: Grid) -> tuple[float, float, float]:
    """What a unit coefficient adds to RK4's steps per unit time, and to the real and imaginary spectrum."""
    scheme = grid.scheme
    first, damping, second = scheme.radii
    if kind == DRIFT:
        return scheme.drift_limit, damping, first
    if kind == CROSS:
        return scheme.diffusion_limit * first**2 / second, first**2, 0.0
    return scheme.diffusion_limit, second, 0.0
