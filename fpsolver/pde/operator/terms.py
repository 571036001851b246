"""The generator as a list of terms: a stencil along one or two axes, times a coefficient in grid units."""

import itertools
from typing import Any, NamedTuple

from sympy import Expr

from fpsolver.errors import InputError
from fpsolver.model.problem import Problem
from fpsolver.pde.operator.kernels import CONSTANT_DIFFUSION, CROSS, DIFFUSION, DRIFT
from fpsolver.pde.space.grid import Grid


class Term(NamedTuple):
    """The coefficient is the sum of `parts`, each an expression times a factor on the nodes."""

    kind: int
    axis: int
    other: int
    parts: list[tuple[Expr, Any]]


def terms(problem: Problem, grid: Grid) -> list[Term]:
    found = []
    per_index = [1 / grid.along(i, axis.widths) for i, axis in enumerate(grid.axes)]
    for i, axis in enumerate(grid.axes):
        f, d = problem.drift[i], problem.diffusion[i, i]
        drift = [(f, per_index[i])] if f != 0 else []
        if axis.scale is not None and d != 0:
            # Ito's formula for the index as a function of x.
            drift.append((d, -grid.along(i, axis.bends) * per_index[i] ** 3))
        fitted = grid.scheme.positive and bool(drift)
        if drift:
            found.append(Term(DRIFT, i, i, drift))
        if d != 0 or fitted:
            varies = fitted or axis.scale is not None or d.has(*problem.symbols)
            found.append(Term(DIFFUSION if varies else CONSTANT_DIFFUSION, i, i, [(d, per_index[i] ** 2)]))
    for i, j in itertools.combinations(range(len(grid.axes)), 2):
        if problem.diffusion[i, j] == 0:
            continue
        if grid.scheme.positive:
            raise InputError(
                f"scheme = 'positive' is not supported with correlated noise ({grid.axes[i].name} and "
                f"{grid.axes[j].name} share a Wiener process); use the scheme 'high-order'"
            )
        found.append(Term(CROSS, i, j, [(problem.diffusion[i, j], 2 * per_index[i] * per_index[j])]))
    return found
