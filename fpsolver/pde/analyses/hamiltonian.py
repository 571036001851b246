"""At every node, the controls that make H = f . grad p + D : hess p - killing p + running least."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.expressions.functions import grouped, total
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem, degree
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import along
from fpsolver.pde.space.stencils import GHOSTS

# Derivatives come from this many nodes. An error in a policy enters the cost squared.
_STENCIL = 7
# A control without a bound gets one at so many of its sizes, which holds it in where no mass goes.
FARTHEST = 200.0
# Where H is not quadratic, it is scanned at so many values. Golden sections then close in on the best.
_SCAN, _SECTIONS, _GOLDEN = 17, 22, (3 - math.sqrt(5)) / 2
# Controls that are coupled in H are taken in turn, so many times.
_COUPLED_SWEEPS = 6
# Filtering so many times leaves a twentieth of a wave of four cells, and 94% of one of twelve.
_FILTERINGS = 10


def _derivatives(axis: Axis) -> tuple[Any, Any]:
    """The first and the second, as sparse matrices.
    They are one-sided at an end, and so need no condition there."""
    nodes, half, powers = np.arange(axis.points), _STENCIL // 2, np.arange(_STENCIL)
    columns = (nodes - half if axis.periodic else np.clip(nodes - half, 0, axis.points - _STENCIL))[
        :, None
    ] + powers
    taylor = np.linalg.inv((columns - nodes[:, None])[..., None].astype(float) ** powers)
    (slope, bend), first, second = (
        axis.slopes(axis.nodes[:, None]),
        taylor[:, 1] / axis.step,
        2 * taylor[:, 2] / axis.step**2,
    )
    places = (np.repeat(nodes, _STENCIL), columns.ravel() % axis.points)
    one, two = (
        scipy.sparse.csr_array((w.ravel(), places)) for w in (first * slope, second * slope**2 + first * bend)
    )
    return one, two


def _low_pass(axis: Axis) -> Any:
    rows = np.arange(axis.points) if axis.periodic else np.arange(axis.points - 2)
    places = (np.repeat(rows, 3), (rows[:, None] + np.arange(3)).ravel() % axis.points)
    second = scipy.sparse.csr_array((np.tile([0.25, -0.5, 0.25], len(rows)), places))
    damping = scipy.sparse.eye_array(axis.points) - second.T @ second
    return functools.reduce(operator.matmul, [damping] * _FILTERINGS).tocsr()


class Minimiser:
    """`sizes` are the changes of each control that matter to the cost."""

    def __init__(self, problem: Problem, grid: Grid, sizes: Array) -> None:
        self.problem, self.grid, self._sizes = problem, grid, sizes
        controls, count = problem.controls, len(grid.axes)
        factors: dict[tuple[int, ...], Expr] = {(): -problem.killing} | {
            (i,): f for i, f in enumerate(problem.drift)
        }
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            factors[i, j] = problem.diffusion[i, j] * (1 + (i != j))
        self._orders = [order for order, factor in factors.items() if factor.has(*controls.symbols)]
        unknowns = [Symbol(f"#p{k}") for k in range(len(self._orders))]
        terms = [
            grouped(factors[order]) * unknown for order, unknown in zip(self._orders, unknowns, strict=True)
        ]
        self._hamiltonian, self._symbols = (
            total([*terms, problem.state_cost]),
            (*problem.variables, *unknowns),
        )
        self._slopes = [self._hamiltonian.diff(u) for u in controls.symbols]
        self._bends = [slope.diff(u) for slope, u in zip(self._slopes, controls.symbols, strict=True)]
        self._quadratic = [degree(self._hamiltonian, {u}) <= 2 for u in controls.symbols]
        coupled = any(
            slope.diff(v) != 0
            for slope, u in zip(self._slopes, controls.symbols, strict=True)
            for v in controls.symbols
            if v != u
        )
        self._sweeps = _COUPLED_SWEEPS if coupled else 1
        self._filters = [_low_pass(axis) for axis in grid.axes]
        self._matrices = [_derivatives(axis) for axis in grid.axes]
        # The mirror at an open end bends p.
        # Near it the policy is that of the nodes further in, or it would feed on that.
        edges = [[GHOSTS * (end is Boundary.OPEN) for end in axis.ends] for axis in grid.axes]
        self._inside: Any = np.ix_(
            *(
                np.clip(np.arange(n), low, n - 1 - high)
                for n, (low, high) in zip(grid.shape, edges, strict=True)
            )
        )
        self.resting = np.clip(controls.guess.mean(axis=0), controls.lower, controls.upper)
        self.lower = np.where(np.isfinite(controls.lower), controls.lower, self.resting - FARTHEST * sizes)
        self.upper = np.where(np.isfinite(controls.upper), controls.upper, self.resting + FARTHEST * sizes)
        evaluations = sum(2 if quadratic else _SCAN + _SECTIONS for quadratic in self._quadratic)
        self.work = 20.0 * self._sweeps * evaluations * (grid.size + 2000)

    def _derivative(self, p: Array, order: tuple[int, ...]) -> Array:
        if len(order) == 2 and order[0] == order[1]:
            return along(self._matrices[order[0]][1].dot, p, order[0])
        for i in order:
            p = along(self._matrices[i][0].dot, p, i)
        return p

    def __call__(self, t: float, p: Array, start: Array) -> Array:
        """From p on the nodes, and controls of the shape (controls, *shape) to start from."""
        u, known = start.copy(), [self._derivative(p, order) for order in self._orders]

        def at(expressions: list[Expr], j: int, value: Any) -> Array:
            trial = [value if k == j else other for k, other in enumerate(u)]
            evaluated = values(expressions, self._symbols, t, *self.grid.nodes, *trial, *known)
            return np.broadcast_to(evaluated, (len(expressions), *p.shape))

        for _, j in itertools.product(range(self._sweeps), range(len(u))):
            if self._quadratic[j]:
                u[j] = self._of_parabola(j, *at([self._slopes[j], self._bends[j]], j, 0.0))
            else:
                u[j] = self._by_search(j, functools.partial(at, [self._hamiltonian], j))
        u = u[:, *self._inside]
        for j in np.flatnonzero(np.isinf(self.problem.controls.upper - self.problem.controls.lower)).tolist():
            u[j] = np.clip(self._filtered(u[j]), self.lower[j], self.upper[j])
        return u

    def least_running_cost(self, t: float, u: Array) -> float:
        problem = self.problem
        return float(values([problem.state_cost], problem.variables, t, *self.grid.nodes, *u).min())

    def _filtered(self, u: Array) -> Array:
        """Without its shortest waves, which an unbounded control would draw from p and feed back into it.

        The filter is 1 - (fourth difference) / 16, so the cost changes at the eighth order.
        """
        for i, matrix in enumerate(self._filters):
            u = along(matrix.dot, u, i)
        return u

    def _of_parabola(self, j: int, slope: Array, bend: Array) -> Array:
        """Where a control switches between its bounds, a node takes the mean over its cell. So the place of
        the switch counts, and the cost converges at a steady order."""
        lower, upper = self.lower[j], self.upper[j]
        middle, width = (lower + upper) / 2, max(upper - lower, np.finfo(float).tiny)
        at_middle = slope + bend * middle
        across_cell = sum(np.abs(np.gradient(at_middle, axis=i)) for i in range(slope.ndim))
        bounded = np.isfinite(self.problem.controls.upper[j] - self.problem.controls.lower[j])
        softened = np.maximum(bend, across_cell / width * bounded)
        best = np.where(softened > bend, middle - at_middle / softened, -slope / bend)
        return np.clip(np.nan_to_num(best, nan=self.resting[j]), lower, upper)

    def _by_search(self, j: int, hamiltonian: Callable[[Any], Array]) -> Array:
        # The scan is even within a size of the resting value, and ever coarser beyond.
        centre, size = self.resting[j], self._sizes[j]
        first, last = np.arcsinh((np.array([self.lower[j], self.upper[j]]) - centre) / size)
        scan = np.clip(centre + size * np.sinh(np.linspace(first, last, _SCAN)), self.lower[j], self.upper[j])
        levels = np.nan_to_num([hamiltonian(value)[0] for value in scan], nan=np.inf)
        index = levels.argmin(axis=0)
        best, least = scan[index], levels.min(axis=0)
        low, high = scan[np.maximum(index - 1, 0)], scan[np.minimum(index + 1, _SCAN - 1)]
        for _ in range(_SECTIONS):
            trial = best + _GOLDEN * (np.where(high - best > best - low, high, low) - best)
            level = hamiltonian(trial)[0]
            better, above = level < least, trial > best
            dropped = np.where(better, best, trial)
            low, high = np.where(better == above, dropped, low), np.where(better == above, high, dropped)
            best, least = np.where(better, trial, best), np.fmin(level, least)
        return best
