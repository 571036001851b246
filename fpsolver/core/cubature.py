"""Integrals of a density that is known by its logarithm, over one state or several, by halving cells.

In logarithms, even a far tail points to the peak, so the halving closes in on a peak that its cells miss.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices

# By the number of states: the share of the integral by which the two rules of a cell may differ. The better
# rule is far closer than that.
_TOLERANCE = {1: 1e-12, 2: 1e-8, 3: 1e-4}
MOST_STATES = max(_TOLERANCE)
# A jump or a pole takes a halving for each bit. Noise in the values would double the cells each time.
_MOST_HALVINGS, _MOST_CELLS = 48, 2000


def _clenshaw_curtis(nodes: Array) -> Array:
    moments = np.eye(len(nodes))[0]
    return np.linalg.solve(np.polynomial.legendre.legvander(2 * nodes - 1, len(nodes) - 1).T, moments)


# The nodes reach the ends of a cell, so that a jump shows wherever it lies.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_WEIGHTS = _clenshaw_curtis(_NODES)
_DIFFERENCE = _WEIGHTS - np.insert(_clenshaw_curtis(_NODES[::2]), range(1, 9), 0)
_POWERS = np.array([1.0, 2.0])[:, None, None]


class Stretching(NamedTuple):
    """x = centre + scale sinh(z) along one state, and the `edges` of the first cells in z."""

    centre: float
    scale: float
    edges: Array

    def place(self, z: Array) -> Array:
        return self.centre + self.scale * np.sinh(z)

    def log_slope(self, z: Array) -> Array:
        return np.log(self.scale * np.cosh(z))


class Cubature(NamedTuple):
    """The `logs` of the integrals of a density and of its square, with the shape (2, cases).

    `doubts` are the shares of them in the cells that did not settle. The other fields describe the cells of
    the first state: the case that each belongs to, and its ends in z.
    """

    logs: Array
    doubts: Array
    cases: Indices
    left: Array
    right: Array


def cubature(
    logarithm: Callable[..., Array], given: Sequence[Array], axes: Sequence[Stretching], done: int = 0
) -> Cubature:
    """Integrate exp(logarithm(*given, *states)) and its square, for each case of the `given` arguments.

    After the first `done` axes, the cases are the nodes of an outer integral, and share one tolerance.
    """
    axis, count = axes[done], len(given[0])

    def on_cells(cases: Indices, left: Array, right: Array) -> Array:
        """Return the logarithms of the integrals on each cell, and then those of their errors."""
        z = left[:, None] + (right - left)[:, None] * _NODES
        at = [*(each[cases, None] for each in given), axis.place(z)]
        if done + 1 < len(axes):
            flat = [each.ravel() for each in np.broadcast_arrays(*at)]
            logs = cubature(logarithm, flat, axes, done + 1).logs.reshape(2, *z.shape)
        else:
            logs = _POWERS * logarithm(*at)
        logs = np.where(np.isfinite(logs), logs + axis.log_slope(z), -np.inf)
        tops = np.nan_to_num(logs.max(axis=2))
        shares = np.exp(logs - tops[..., None])
        return tops + np.log((right - left) * np.abs([shares @ _WEIGHTS, shares @ _DIFFERENCE]))

    def summed(logs: Array) -> Array:
        tops = np.full(count, np.finfo(float).min)
        np.maximum.at(tops, cases, logs)
        return tops + np.log(np.bincount(cases, np.exp(logs - tops[cases]), count))

    cases = np.repeat(np.arange(count), len(axis.edges) - 1)
    left, right = np.tile(axis.edges[:-1], count), np.tile(axis.edges[1:], count)
    with np.errstate(all="ignore"):
        table = on_cells(cases, left, right)
        for halving in range(_MOST_HALVINGS + 1):
            totals = np.array(list(map(summed, table[0])))
            sizes = totals.max(axis=1, keepdims=True) if done else totals[:, cases]
            unsettled = table[1] > sizes + np.log(_TOLERANCE[len(axes)])
            halved = unsettled.any(axis=0)
            if not halved.any() or halving == _MOST_HALVINGS or len(cases) > _MOST_CELLS * count:
                break
            middle = (left + right)[halved] / 2
            new = np.tile(cases[halved], 2), np.append(left[halved], middle), np.append(middle, right[halved])
            table = np.concatenate([table[..., ~halved], on_cells(*new)], axis=2)
            cases = np.append(cases[~halved], new[0])
            left, right = np.append(left[~halved], new[1]), np.append(right[~halved], new[2])
        doubts = np.exp(np.array(list(map(summed, np.where(unsettled, table[0], -np.inf)))) - totals)
    return Cubature(totals, np.nan_to_num(doubts), cases, left, right)
