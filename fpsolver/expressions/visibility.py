"""How many samples it takes to notice every smooth feature of the model.

Comparing grids cannot reveal a bump or a pulse that falls between the nodes of all of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.functions import Rough
from fpsolver.expressions.numeric import values

SCAN = (np.arange(16385) + 0.5) / 16385
_COUNTS = 2 ** np.arange(3, 13)
_MISFIT = 0.25


def samples_to_see(
    expressions: Sequence[Expr], variables: Sequence[Symbol], along: Symbol, line: Array, point: Sequence[Any]
) -> int:
    """Return how many even samples of a line follow each smooth expression to a quarter of its range.

    The variable `along` runs over the line, and the others have their values in `point`. An expression that
    no count resolves is ignored.
    """
    smooth = [e for e in expressions if e.has(along) and not any(r.jumps for r in e.atoms(Rough))]
    at = [line if variable == along else value for variable, value in zip(variables, point, strict=True)]
    index = np.arange(line.size)
    needed = 0
    for profile in values(smooth, variables, *at):
        for count in _COUNTS:
            kept = index[:: line.size // count]
            if np.abs(np.interp(index, kept, profile[kept]) - profile).max() <= _MISFIT * np.ptp(profile):
                needed = max(needed, int(count))
                break
    return needed
