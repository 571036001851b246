"""How many samples it takes to notice every smooth feature of the model.

Comparing grids cannot reveal a bump or a pulse that falls between the nodes of all of them.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.functions import Choose, Rough, total
from fpsolver.expressions.numeric import values

SCAN = (np.arange(16385) + 0.5) / 16385
_COUNTS = 2 ** np.arange(3, 13)
_MISFIT = 0.25


def samples_to_see(
    expressions: Sequence[Expr],
    variables: Sequence[Symbol],
    along: Symbol,
    line: Array,
    point: Sequence[Any],
    cuts: Sequence[float] | Array = (),
) -> int:
    """Return how many even samples of a line follow each expression to a quarter of its range.

    The variable `along` runs over the line, and the others have their values in `point`. Jumps are left out,
    and an expression that no count resolves is ignored. The `cuts` of a rising line are samples too.
    """
    smooth = [e for e in map(_without_jumps, expressions) if e.has(along)]
    at = [line if variable == along else value for variable, value in zip(variables, point, strict=True)]
    index = np.arange(line.size)
    needed = 0
    beside_cuts = np.clip(np.add.outer(np.searchsorted(line, cuts), [-1, 0]), 0, line.size - 1).ravel()
    for profile in values(smooth, variables, *at):
        for count in _COUNTS:
            kept = np.union1d(index[:: line.size // count], beside_cuts)
            if np.abs(np.interp(index, kept, profile[kept]) - profile).max() <= _MISFIT * np.ptp(profile):
                needed = max(needed, int(count))
                break
    return needed


@functools.lru_cache(maxsize=256)
def _without_jumps(expression: Expr) -> Expr:
    """Return an expression that has the smooth features of both sides of each jump, and no jump."""
    if not any(rough.jumps for rough in expression.atoms(Rough)):
        return expression
    if isinstance(expression, Choose):
        return total(map(_without_jumps, expression.args[1:]))
    if isinstance(expression, Rough) and expression.jumps:
        return sympy.S.Half
    return expression.func(*map(_without_jumps, expression.args))
