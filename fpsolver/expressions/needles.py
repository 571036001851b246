"""Finds smooth bumps of any narrowness, which are called needles, from the form of an expression.

A scan steps over exp(-((t - 37.3) / 0.002)^2), but not over the turning point of the parabola inside it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.functions import atan, cosh, erf, erfc, exp, tanh
from fpsolver.expressions.numeric import bisect, values

_SCAN_POINTS = 4097
# A bump is looked at from these distances, in lengths of the range. A wider one is no needle.
_DISTANCES = 2.0 ** -np.arange(6, 40)
WIDEST = _DISTANCES[1]
# Around a smooth place, the second difference falls fourfold as the distance halves, and twofold at a kink.
# Around a needle it keeps at least this share, until the distance is its width.
_PLATEAU = 0.75
# A needle counts if its area is this share of that under the whole expression.
_LEAST_AREA = 1e-9
# The flanks of one bump may show as needles up to so many widths apart.
_APART = 6


class Needles(NamedTuple):
    places: Array
    widths: Array

    @classmethod
    def joined(cls, several: Sequence["Needles"]) -> "Needles":
        """Return the needles in order. Of two within a few widths of each other, the first is kept."""
        places, widths = (np.concatenate([[], *(each[k] for each in several)]) for k in (0, 1))
        order = np.argsort(places)
        kept = order[np.diff(places[order], prepend=-np.inf) > _APART * widths[order]]
        return cls(places[kept], widths[kept])

    def cuts(self, length: float) -> Array:
        """Return cuts that leave pieces about as long as their distance from a needle, within a range."""
        distances = np.outer(self.widths, np.append(0, 2.0 ** np.arange(-1, len(_DISTANCES))))
        near = distances < _DISTANCES[0] * length
        return np.concatenate([(self.places[:, None] + side * distances)[near] for side in (-1, 1)])


@functools.lru_cache(maxsize=256)
def insides(expression: Expr) -> tuple[Expr, ...]:
    """Return the arguments of the functions that can make a bump or a step."""
    calls = expression.atoms(exp, cosh, tanh, atan, erf, erfc)
    divisors = [each.base for each in expression.atoms(sympy.Pow) if not each.exp.is_nonnegative]
    return tuple(sorted({*(call.args[0] for call in calls), *divisors}, key=sympy.default_sort_key))


def _along(
    expression: Expr, variables: Sequence[Symbol], point: Sequence[Any], along: Symbol, line: Array
) -> Array:
    at = (line if each == along else value for each, value in zip(variables, point, strict=True))
    return values([expression], variables, *at)[0]


def landmarks(
    expression: Expr,
    variables: Sequence[Symbol],
    point: Sequence[Any],
    along: Symbol,
    ends: tuple[float, float],
) -> Array:
    """Return where the inside of a function turns or is zero along one variable, from a point."""
    scan = np.linspace(*ends, _SCAN_POINTS)
    found: list[Array] = [np.empty(0)]
    for inside in (each for each in insides(expression) if each.has(along)):
        for tested in (inside, inside.diff(along)):

            def positive(line: Array, tested: Expr = tested) -> Any:
                return _along(tested, variables, point, along, line) > 0

            if (flips := np.flatnonzero(np.diff(positive(scan)))).size:
                found.append(bisect(positive, scan[flips], scan[flips + 1]))
    return np.unique(np.concatenate(found))


def needles(profile: Callable[[Array], Array], places: Array, ends: tuple[float, float]) -> Needles:
    """Return those of some places at which a function has a narrow bump."""
    if not places.size:
        return Needles(places, places)
    distances = _DISTANCES * (ends[1] - ends[0])
    left, right = (profile(places[:, None] + side * distances) for side in (-1, 1))
    bends = np.nan_to_num(np.abs(left + right - 2 * profile(places)[:, None]), posinf=0)
    area = np.nan_to_num(np.abs(profile(np.linspace(*ends, _SCAN_POINTS))), posinf=0).mean()
    flat = (bends[:, 1:] > _PLATEAU * bends[:, :-1]) & (bends[:, 1:] * _DISTANCES[1:] > _LEAST_AREA * area)
    # The width is the last distance of the plateau. One that never ends belongs to a jump or a pole.
    last = flat.shape[1] - flat[:, ::-1].argmax(axis=1)
    real = flat.any(axis=1) & (bends[:, -1] < _PLATEAU**8 * bends[np.arange(len(places)), last])
    return Needles(places[real], distances[last[real]] / 2)
