"""Linear interpolation in a table of any number of axes."""

import numpy as np

from fpsolver.compiled.linking import IndexVector, Table, Vector, linked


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
