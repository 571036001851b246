"""Where a model is too rough or too narrow for grids to be compared: its hidden breaks, and its needles."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.breaks import Breaks, breaks
from fpsolver.expressions.needles import WIDEST, Needles, landmarks, needles
from fpsolver.expressions.numeric import values

Ends = tuple[float, float]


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
) -> Roughness:
    """Return the breaks of what is `scanned` along one variable, and the needles of all the `expressions`.

    The other variables are at the `point`, or where the expression has a landmark within their `ranges`.
    """
    lower, upper = ends = ranges[along]

    def profile(expression: Expr, line: Array) -> Array:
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

    found = [breaks(partial(profile, e), lower, upper) for e in dict.fromkeys(scanned) if e.has(along)]
    narrow = [
        needles(e, variables, through_landmarks(e), along, ends)
        for e in dict.fromkeys(expressions)
        if e.has(along)
    ]
    # Two jumps that lie close together are the sides of a needle.
    for sides in (each.places[each.jumps] for each in found):
        gaps = np.diff(sides)
        close = (gaps > 0) & (gaps < WIDEST * (upper - lower))
        narrow.append(Needles((sides[:-1] + gaps / 2)[close], gaps[close] / 2))
    joined = Breaks(*map(np.concatenate, zip((np.empty(0), np.empty(0, bool)), *found, strict=True)))
    return Roughness(joined, Needles.joined(narrow))
