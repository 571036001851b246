"""Integrating a density along one state: its poles, and the cuts between which Gauss's rule is accurate."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.expressions.functions import Choose, Step, grouped, number

# The logarithm of a density along one state.
Profile = Callable[[Array], Array]
GAUSS_ORDER = 5
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)
# A pole is flattened within this share of the law's width, or of its distance from zero: nearer, floats are
# too coarse.
_CORE = 1e-9
# Its power is measured at the edge of that core, and so many times further out.
_FURTHER = 30.0
# Powers between these are poles with a finite mass.
_STEEPEST, _MILDEST = -0.9995, -1e-3
# A peak is sought on so many points, so many times over: down to the last bit.
_PEAK_POINTS, _PEAK_ZOOMS = 65, 12
# A cell is halved, so many times at most, while that changes its mass by this share of the whole.
_MOST_HALVINGS, _MOST_CELLS, _CELL_ERROR = 40, 200_000, 1e-12


def gauss(left: Array, right: Array, order: int) -> tuple[Array, Array]:
    """Return points and weights on each piece, with the shape (pieces, order)."""
    points, weights = _gauss_rule(order)
    half = (right - left)[:, None] / 2
    return left[:, None] + half * (points + 1), half * weights


class Pole(NamedTuple):
    """The density goes as s^power at the distance s from `place`, on the side of `reach`: the length of its
    core.

    `doubt` is the share of the core's mass by which that law may be off.
    """

    place: float
    reach: float
    power: float
    doubt: float

    @property
    def core(self) -> Array:
        return np.sort([self.place, self.place + self.reach])

    def flattened(self, expression: Expr, x: Symbol) -> Expr:
        """Over the core it is held at its mean, which it has at (1 + power)^(-1/power) of the way out."""
        (low, high) = map(number, self.core)
        mean_at = self.place + self.reach * (1 + self.power) ** (-1 / self.power)
        outside = Step(grouped(low - x)) + Step(grouped(x - high))
        return expression.xreplace({x: Choose(outside, x, number(mean_at))})

    def cuts(self) -> Array:
        return self.place + self.reach * np.append(0, 2.0 ** np.arange(-np.log2(_CORE) + 1))


def peak(line: Profile, edges: Array) -> float:
    for _ in range(_PEAK_ZOOMS):
        top = int(line(edges).argmax())
        place = edges[top]
        edges = np.linspace(edges[max(top - 1, 0)], edges[min(top + 1, len(edges) - 1)], _PEAK_POINTS)
    return float(place)


def poles(line: Profile, places: Array, ends: tuple[float, float], width: float) -> list[Pole]:
    """Return the poles that lie at any of the `places`. Of two places that nearly meet, the first counts."""
    located: list[Pole] = []
    for place, side in ((float(place), side) for place in places for side in (-1, 1)):
        reach = side * _CORE * max(width, abs(place))
        if not ends[0] < place + 2 * _FURTHER * reach < ends[1] or any(
            abs(p.place + p.reach - place - reach) < abs(reach) for p in located
        ):
            continue
        near, far = np.diff(line(place + reach * np.outer([1, _FURTHER], [1, 2])))[:, 0] / np.log(2)
        if not (near < _MILDEST and far < _MILDEST and abs(near - far) < abs(near) / 2):
            continue
        if near < _STEEPEST:
            raise InputError(
                f"it has a pole of power {near:.3g} at {place:.6g}, and so no finite mass; "
                "give a power above -1, or keep the range away from there"
            )
        located.append(Pole(place, reach, float(near), float(abs(near - far) / (1 + near))))
    return located


def accurate_cuts(
    line: Profile, edges: Array, kept: Array, allowed: float
) -> tuple[Array, Callable[[Array], Array], float]:
    """Return as few of the fine `edges` as give each piece its mass to the `allowed` share.

    All of `kept` are among them. The distribution function comes second, and the share of the mass that is
    still in doubt comes third.
    """
    top = line((edges[1:] + edges[:-1]) / 2).max()

    def masses(left: Array, right: Array) -> Array:
        x, weights = gauss(left, right, GAUSS_ORDER)
        return (np.exp(line(x) - top) * weights).sum(axis=1)

    edges = np.union1d(edges, kept)
    for _ in range(_MOST_HALVINGS):
        middles = (edges[1:] + edges[:-1]) / 2
        whole = masses(edges[:-1], edges[1:])
        doubts = np.abs(masses(edges[:-1], middles) + masses(middles, edges[1:]) - whole) / whole.sum()
        cells = edges
        edges = np.union1d(edges, middles[doubts > _CELL_ERROR])
        if len(edges) == len(cells) or len(edges) > _MOST_CELLS:
            break
    cumulative = np.append(0, np.cumsum(whole))
    chosen = np.unique([0, *np.searchsorted(cells, kept), len(cells) - 1])
    while True:
        errors = (
            np.abs(masses(cells[chosen[:-1]], cells[chosen[1:]]) - np.diff(cumulative[chosen]))
            / cumulative[-1]
        )
        more = np.union1d(chosen, ((chosen[:-1] + chosen[1:]) // 2)[errors > allowed])
        if len(more) == len(chosen):
            return (
                cells[chosen],
                lambda x: np.interp(x, cells, cumulative / cumulative[-1]),
                float(doubts.sum() + errors.sum()),
            )
        chosen = more
