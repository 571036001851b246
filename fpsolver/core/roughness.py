"""Where a model is too rough or too narrow for grids to be compared: its hidden breaks, and its needles."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.breaks import Breaks, breaks
from fpsolver.expressions.functions import Rough
from fpsolver.expressions.needles import WIDEST, Needles, landmarks, needles
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.expressions.tabulated import Tabulated

Ends = tuple[float, float]
# Two jumps within this share of the range are one that was found twice.
_TOUCHING = 1e-11


class Roughness(NamedTuple):
    """The `needles` along one variable, and the `breaks` that averaging over a cell does not mend."""

    breaks: Breaks
    needles: Needles


def roughness(
    scanned: Iterable[Expr],
    expressions: Iterable[Expr],
    variables: Sequence[Symbol],
    point: Sequence[Any],
    along: Symbol,
    ranges: dict[Symbol, Ends],
    named: Iterable[Expr] = (),
) -> Roughness:
    """Return the breaks of what is `scanned` along one variable, and the needles of all the `expressions`.

    The other variables are at the `point`, or where the expression has a landmark within their `ranges`.
    The narrow windows between the `named` jumps of some expressions count as needles too.
    """
    lower, upper = ends = ranges[along]

    def profile(expression: Expr, point: Sequence[Any], line: Array) -> Array:
        at = (line if each == along else x for each, x in zip(variables, point, strict=True))
        return values([expression], variables, *at)[0]

    def through_landmarks(expression: Expr) -> list[Any]:
        others = {
            each: landmarks(expression, variables, point, each, ranges[each])
            for each in ranges
            if each != along
        }
        return [
            others[each][0] if len(others.get(each, ())) else x
            for each, x in zip(variables, point, strict=True)
        ]

    found = {e: breaks(partial(profile, e, point), *ends) for e in scanned if e.has(along)}
    narrow = [needles(partial(profile, e, point), each.bends, ends) for e, each in found.items()]
    for e in (e for e in dict.fromkeys(expressions) if e.has(along)):
        through = through_landmarks(e)
        narrow.append(
            needles(partial(profile, e, through), landmarks(e, variables, through, along, ends), ends)
        )
    # Two jumps that lie close together are the sides of a needle.
    windows = [rough_points(e, along, *ends, _is_written) for e in named]
    for sides in (*windows, *(each.places[each.jumps] for each in found.values())):
        gaps = np.diff(sides)
        close = (gaps > _TOUCHING * (upper - lower)) & (gaps < WIDEST * (upper - lower))
        narrow.append(Needles((sides[:-1] + gaps / 2)[close], gaps[close] / 2))
    none = Breaks(np.empty(0), np.empty(0, bool), np.empty(0))
    return Roughness(
        Breaks(*map(np.concatenate, zip(none, *found.values(), strict=True))), Needles.joined(narrow)
    )


def _is_written(rough: Rough) -> bool:
    """The rows of a table are no windows. Its `Grain` says whether a grid sees them."""
    return not isinstance(rough, Tabulated)
