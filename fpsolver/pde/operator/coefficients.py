"""A coefficient of the equation as a field on the grid that follows time and control."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.model.functions import TIME
from fpsolver.model.numeric import function, values, with_slopes
from fpsolver.model.problem import Problem
from fpsolver.model.separation import separate
from fpsolver.pde.space.grid import Grid, aligned_zeros

# The times at which coefficients are taken, each with its weight in their mean.
Instants = tuple[tuple[float, float], ...]
# Of a control value v: some number, followed by its derivative in each component of v.
Pairing = Callable[[Array], Array]


def mean_over(instants: Instants, call: Callable[..., Any], u: Iterable[float]) -> Array:
    """The weighted mean of call(t, *u)."""
    if len(instants) == 1:
        return np.array(call(instants[0][0], *u), float)
    return np.dot([share for _, share in instants], np.array([call(t, *u) for t, _ in instants], float))


class Coefficient:
    """A sum of expressions, each times a fixed factor on the nodes."""

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        parts: Sequence[tuple[Expr, Any]],
        sample: Callable[[Grid, Expr], Array],
    ) -> None:
        self._problem, self._grid = problem, grid
        self._arguments = (TIME, *problem.controls.symbols)
        self.controlled = any(part.has(*problem.controls.symbols) for part, _ in parts)
        self.fixed = not self.controlled and not any(part.has(TIME) for part, _ in parts)
        pieces = [(separate(part, problem.symbols), factor) for part, factor in parts]
        self._weights = tuple(weight for piece, _ in pieces for weight in piece.weights)
        self._weigh = function(self._weights, self._arguments)
        self._shapes = [(shape, factor) for piece, factor in pieces for shape in piece.shapes]
        self._remainders = [(piece.remainder, factor) for piece, factor in pieces if piece.remainder != 0]
        self._sample = sample

    @property
    def stored_fields(self) -> int:
        return 0 if self.fixed else len(self._shapes)

    @cached_property
    def _basis(self) -> Array:
        basis = aligned_zeros(len(self._shapes), self._grid.size)
        for row, (shape, factor) in zip(basis, self._shapes, strict=True):
            self._grid.inner(row)[...] = self._sample(self._grid, shape) * factor
        return basis

    def load(self, instants: Instants, u: Sequence[float], out: Array) -> None:
        mean_over(instants, self._weigh, u).dot(self._basis, out)
        if self.fixed:
            del self._basis
        for remainder, factor in self._remainders:
            for t, share in instants:
                found = values([remainder], self._problem.variables, t, *self._grid.nodes, *u)[0]
                self._grid.inner(out)[...] += share * factor * found

    @cached_property
    def _weights_and_slopes(self) -> Callable[..., Any]:
        return function(with_slopes(self._weights, self._arguments[1:]), self._arguments)

    def paired(self, instants: Instants, field: Array) -> Pairing:
        """v -> <field, this coefficient under the control v>"""
        overlaps = self._basis @ field
        weighed = [
            (with_slopes((r,), self._arguments[1:]), f * self._grid.inner(field)) for r, f in self._remainders
        ]

        def pairing(v: Array) -> Array:
            total = mean_over(instants, self._weights_and_slopes, v).reshape(1 + len(v), -1) @ overlaps
            for t, share in instants:
                for expressions, weight in weighed:
                    found = values(expressions, self._problem.variables, t, *self._grid.nodes, *v)
                    total += share * np.tensordot(found, weight, weight.ndim)
            return total

        return pairing
