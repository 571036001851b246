"""Minimises the Hamiltonian H = f . grad p + D : hess p - k p + running over the controls, at every node."""

import functools
import itertools
import operator
from typing import Any

import numpy as np
import scipy.sparse
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.pointwise import COUPLED_PASSES, SEARCH_EVALUATIONS, least_between
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.expressions.functions import degree, grouped, total
from fpsolver.expressions.numeric import values
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import along
from fpsolver.pde.space.stencils import GHOSTS

# Derivatives come from this many nodes. An error in a policy enters the cost squared.
_STENCIL = 7
# A control without a bound gets one at so many of its sizes, which holds it in where no mass goes.
FARTHEST = 200.0
# Filtering so many times leaves a twentieth of a wave of four cells, and 94% of one of twelve.
_FILTERINGS = 10


def _derivatives(axis: Axis) -> tuple[Any, Any]:
    """Return the first and the second derivative as sparse matrices. They are one-sided at an end."""
    nodes = np.arange(axis.points)
    half = _STENCIL // 2
    powers = np.arange(_STENCIL)
    columns = (nodes - half if axis.periodic else np.clip(nodes - half, 0, axis.points - _STENCIL))[
        :, None
    ] + powers
    taylor = np.linalg.inv((columns - nodes[:, None])[..., None].astype(float) ** powers)
    (slope, bend) = axis.slopes(axis.nodes[:, None])
    first = taylor[:, 1] / axis.step
    second = 2 * taylor[:, 2] / axis.step**2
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

    def __init__(self, system: System, grid: Grid, sizes: Array) -> None:
        self.system = system
        self.grid = grid
        self._sizes = sizes
        controls = system.controls
        factors = system.hamiltonian_factors
        self._orders = list(factors)
        unknowns = [Symbol(f"#p{k}") for k in range(len(factors))]
        terms = [
            grouped(factor) * unknown for factor, unknown in zip(factors.values(), unknowns, strict=True)
        ]
        self._hamiltonian = total([*terms, system.readings.running.alive])
        self._symbols = (*system.variables, *unknowns)
        self._slopes = [self._hamiltonian.diff(u) for u in controls.symbols]
        self._bends = [slope.diff(u) for slope, u in zip(self._slopes, controls.symbols, strict=True)]
        self._quadratic = [degree(self._hamiltonian, {u}) <= 2 for u in controls.symbols]
        coupled = any(
            slope.diff(v) != 0
            for slope, u in zip(self._slopes, controls.symbols, strict=True)
            for v in controls.symbols
            if v != u
        )
        self._sweeps = COUPLED_PASSES if coupled else 1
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
        evaluations = sum(2 if quadratic else SEARCH_EVALUATIONS for quadratic in self._quadratic)
        self.work = 20.0 * self._sweeps * evaluations * (grid.size + 2000)

    def _derivative(self, p: Array, order: tuple[int, ...]) -> Array:
        if len(order) == 2 and order[0] == order[1]:
            return along(self._matrices[order[0]][1].dot, p, order[0])
        for i in order:
            p = along(self._matrices[i][0].dot, p, i)
        return p

    def __call__(self, t: float, p: Array, start: Array) -> Array:
        """Return the best controls for p on the nodes. They and `start` have the shape (controls, *nodes)."""
        u = start.copy()
        known = [self._derivative(p, order) for order in self._orders]
        others = self.system.inputs.besides_control.at(t, self.grid.nodes)

        def at(expressions: list[Expr], j: int, value: Any) -> Array:
            trial = [value if k == j else other for k, other in enumerate(u)]
            evaluated = values(expressions, self._symbols, t, *self.grid.nodes, *trial, *others, *known)
            return np.broadcast_to(evaluated, (len(expressions), *p.shape))

        def hamiltonian(j: int, value: Any) -> Array:
            return at([self._hamiltonian], j, value)[0]

        for _, j in itertools.product(range(self._sweeps), range(len(u))):
            if self._quadratic[j]:
                u[j] = self._of_parabola(j, *at([self._slopes[j], self._bends[j]], j, 0.0))
            else:
                level = functools.partial(hamiltonian, j)
                u[j] = least_between(level, self.lower[j], self.upper[j], self.resting[j], self._sizes[j])
        u = u[:, *self._inside]
        for j in np.flatnonzero(np.isinf(self.system.controls.upper - self.system.controls.lower)).tolist():
            u[j] = np.clip(self._filtered(u[j]), self.lower[j], self.upper[j])
        return u

    def _filtered(self, u: Array) -> Array:
        """Return a control without its shortest waves, which it would draw from p and feed back into p.

        The filter is a power of 1 - (fourth difference) / 16, so the cost changes at the eighth order.
        """
        for i, matrix in enumerate(self._filters):
            u = along(matrix.dot, u, i)
        return u

    def _of_parabola(self, j: int, slope: Array, bend: Array) -> Array:
        """Return the least point of slope u + bend u^2 / 2 within the bounds.

        Where a control switches between its bounds, a node takes the mean over its cell. So the place of the
        switch counts, and the cost converges at a steady order.
        """
        lower = self.lower[j]
        upper = self.upper[j]
        middle = (lower + upper) / 2
        width = max(upper - lower, np.finfo(float).tiny)
        at_middle = slope + bend * middle
        across_cell = sum(np.abs(np.gradient(at_middle, axis=i)) for i in range(slope.ndim))
        bounded = np.isfinite(self.system.controls.upper[j] - self.system.controls.lower[j])
        softened = np.maximum(bend, across_cell / width * bounded)
        best = np.where(softened > bend, middle - at_middle / softened, -slope / bend)
        return np.clip(np.nan_to_num(best, nan=self.resting[j]), lower, upper)
