"""Interpolation in tables: linear along any number of axes, or by a spline along one."""

import numpy as np

from fpsolver.compiled.linking import IndexVector, Table, Vector, linked
from fpsolver.expressions.splines import Spline

# A packed spline begins with these numbers. Its knots follow, and then its coefficients.
_PIECES, _TERMS, _LOWEST, _HIGHEST, _PERIOD, _KNOTS = range(6)


def packed(spline: Spline) -> list[float]:
    """Return the numbers that `look_up` reads."""
    head = [*spline.coefficients.shape, *spline.reach, spline.period]
    return np.concatenate([head, spline.knots, spline.coefficients.ravel()]).tolist()


@linked
def look_up(spline: Vector, points: Vector, out: Vector) -> None:
    """Evaluate a `packed` spline at some points."""
    pieces = int(spline[_PIECES])
    terms = int(spline[_TERMS])
    period = spline[_PERIOD]
    for k in range(len(points)):
        x = points[k]
        if period:
            x -= period * np.floor((x - spline[_KNOTS]) / period)
        piece = 0
        left = pieces
        while left > 1:
            half = left // 2
            piece += half * (spline[_KNOTS + piece + half] <= x)
            left -= half
        value = 0.0
        for term in range(terms - 1, -1, -1):
            value = value * (x - spline[_KNOTS + piece]) + spline[_KNOTS + pieces + 1 + piece * terms + term]
        out[k] = value if spline[_LOWEST] <= x <= spline[_HIGHEST] else np.nan


@linked
def interpolate(
    table: Vector, nodes: Vector, starts: IndexVector, points: Table, shares: Vector, jump: float, out: Vector
) -> None:
    """Interpolate a table linearly at some points. Beyond its nodes it is constant.

    In a cell whose corners differ by more than a `jump`, a point takes the value of the nearest.

    `table` is flat, in C order, and axis i has the nodes from starts[i] to starts[i + 1]. `points` has a row
    for each axis, and `shares` is room for one number for each.
    """
    count = len(points)
    for k in range(len(out)):
        base = 0
        for i in range(count):
            low = starts[i]
            high = starts[i + 1] - 1
            x = points[i, k]
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if nodes[middle] <= x else (low, middle)
            shares[i] = np.minimum(np.maximum((x - nodes[low]) / (nodes[high] - nodes[low]), 0.0), 1.0)
            base = base * (starts[i + 1] - starts[i]) + low - starts[i]
        out[k] = nearest = heaviest = 0.0
        least = np.inf
        most = -np.inf
        for corner in range(1 << count):
            weight = 1.0
            place = 0
            for i in range(count):
                upper = (corner >> i) & 1
                weight *= shares[i] if upper else 1 - shares[i]
                place = place * (starts[i + 1] - starts[i]) + upper
            value = table[base + place]
            out[k] += weight * value
            least = min(least, value)
            most = max(most, value)
            if weight > heaviest:
                nearest, heaviest = value, weight
        if most - least > jump and heaviest:
            out[k] = nearest
