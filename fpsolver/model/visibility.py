"""How many samples it takes to notice every smooth feature of the model.

Comparing grids cannot reveal a bump or a pulse that falls between the nodes of all of them.
"""

import functools

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.functions import TIME, Rough
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem

SCAN = (np.arange(16385) + 0.5) / 16385
_COUNTS = 2 ** np.arange(3, 13)
_MISFIT = 0.25


def samples_to_see(
    problem: Problem, expressions: list[Expr], symbol: Symbol, line: Array, point: Array
) -> int:
    """Along `line`, the other variables being as in `point`. What no count resolves is ignored."""
    smooth = [e for e in expressions if e.has(symbol) and not any(r.jumps for r in e.atoms(Rough))]
    at = [
        line if variable == symbol else value
        for variable, value in zip(problem.variables, point, strict=True)
    ]
    index, needed = np.arange(line.size), 0
    for profile in values(smooth, problem.variables, *at):
        for count in _COUNTS:
            kept = index[:: line.size // count]
            if np.abs(np.interp(index, kept, profile[kept]) - profile).max() <= _MISFIT * np.ptp(profile):
                needed = max(needed, int(count))
                break
    return needed


def generic_control(control: Array) -> Array:
    """A control value at which no term vanishes by accident."""
    return control.mean(axis=0) + 0.37 * (np.ptp(control, axis=0) + 0.1)


@functools.lru_cache(maxsize=16)
def time_slices(problem: Problem) -> int:
    """The fewest slices of the horizon over which coefficients that follow time are averaged."""
    somewhere = problem.initial.sample(np.random.default_rng(0), 1)[:, 0] + 1e-3
    point = np.concatenate([[0], somewhere, generic_control(problem.controls.guess)])
    return max(
        8, samples_to_see(problem, [e for _, e in problem.coefficients], TIME, SCAN * problem.horizon, point)
    )
