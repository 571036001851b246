"""The controls at which a Hamiltonian is least, as a graph over the nodes.

The Hamiltonian is a sum of factors, which hold the controls, times weights, which are derivatives of p. Where
it is quadratic between kinks, its least point is in a short list. Otherwise the bounds are scanned, and
Newton's method closes in.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, Node, node
from fpsolver.core.controls import ControlSet
from fpsolver.expressions.functions import Larger, Magnitude, degree, grouped, switches

# A control without a bound gets one at so many of its units, which holds it in where no mass goes.
FARTHEST = 1e6
# A longer list of candidates would cost more than a search.
_MOST_FACES = 32
# A piece between kinks is entered at this distance from one, as a share of 1 + its place.
_BESIDE = 1e-7
# A scan has so many points for each control that it varies. They shift from one scan to the next.
_SCAN = 12
# Newton's method takes so many steps from the best point of a scan, and as many from the best of all.
_NEWTON_STEPS = 2
# Each step tries these multiples of its length. The longest suits a flat minimum, like that of u^4.
_STEP_LENGTHS = (1.0, 0.8, 0.3, 0.05)
_LONG_STEP = 3.0

Point = tuple[Node, ...]
# Some controls that interact, by their numbers.
Coupled = tuple[int, ...]


class Landscape(Protocol):
    """What the minimiser knows of a Hamiltonian. The first of its `factors` are the drifts."""

    factors: Sequence[Expr]

    def at(self, expression: Expr, u: Point) -> Node: ...

    def level(self, u: Point) -> Node:
        """Return the Hamiltonian of the scheme, whose slopes depend on the direction of the drift."""

    def weights_at(self, u: Point) -> Sequence[Node]:
        """Return the weights with the slopes that the scheme takes under u."""

    def all_weights(self, controls: Iterable[int]) -> Iterable[Sequence[Node]]:
        """Return the weights with central slopes, and with each direction of the drifts of some controls."""

    def allowed(self, u: Point, instead: Point) -> Point:
        """Return u where a node may choose it."""


def limits(controls: ControlSet, resting: Array, unit: float) -> tuple[Array, Array]:
    """Return the bounds, with finite ones in the place of those that are missing."""
    reach = FARTHEST * np.maximum(unit, np.abs(resting))
    return (
        np.where(np.isfinite(controls.lower), controls.lower, resting - reach),
        np.where(np.isfinite(controls.upper), controls.upper, resting + reach),
    )


def _least(points: Iterable[Point], level: "functools.partial[Node]") -> Point:
    """Return the first of the points at which the level is least. One without a level is never chosen."""
    best, *others = dict.fromkeys(points)
    if not others:
        return best
    lowest = level(best)
    lowest = graph.choose(lowest - lowest, math.inf, lowest)
    for point in others:
        # NaN counts as true, so the test is whether to keep the best so far.
        keep = 1 - graph.step(lowest - (own := level(point)))
        best = tuple(a if a is b else graph.choose(keep, a, b) for a, b in zip(best, point, strict=True))
        lowest = graph.choose(keep, lowest, own)
    return best


def _with(u: Point, group: Iterable[int], values: Iterable[Node]) -> Point:
    changed = dict(zip(group, values, strict=True))
    return tuple(changed.get(j, own) for j, own in enumerate(u))


def _eliminated(matrix: list[list[Node]], right: list[Node]) -> list[Node]:
    """Return the solution of a symmetric system. Pivots count by their size, so that it points downhill."""
    if not right:
        return []
    (pivot, *row), *rows = matrix
    ratios = [entry / abs(pivot) for entry in row]
    rest = _eliminated(
        [
            [a - ratio * b for a, b in zip(old[1:], row, strict=True)]
            for ratio, old in zip(ratios, rows, strict=True)
        ],
        [value - ratio * right[0] for ratio, value in zip(ratios, right[1:], strict=True)],
    )
    return [right[0] / abs(pivot) - graph.total(a * b for a, b in zip(ratios, rest, strict=True)), *rest]


class Minimiser:
    """`turn` counts the scans that have been made. `unit` is the size of a control without bounds."""

    def __init__(
        self, landscape: Landscape, controls: ControlSet, resting: Array, unit: float, turn: Node
    ) -> None:
        self._landscape = landscape
        self._controls = controls
        self._symbols = symbols = controls.symbols
        self._resting = resting
        self._unit = unit
        self._turn = turn
        self._lower, self._upper = limits(controls, resting, unit)
        self._level = functools.partial(landscape.level)
        self._slopes = [[factor.diff(u) for factor in landscape.factors] for u in symbols]
        self._bends = [[[slope.diff(v) for slope in row] for v in symbols] for row in self._slopes]
        self._switches = [s for factor in landscape.factors for s in switches(factor) if s.has(*symbols)]

    def improved(self, current: Point) -> Point:
        """Return controls whose level is nowhere above that of the current ones."""
        groups = self._groups()
        by_drifts: dict[tuple[tuple[Node, ...], ...], list[Coupled]] = {}
        for group in filter(self._is_listed, groups):
            drifts = self._landscape.all_weights(group)
            by_drifts.setdefault(tuple(map(tuple, drifts)), []).append(group)
        for all_weights, together in by_drifts.items():
            points = [
                functools.reduce(functools.partial(self._listed, weights), together, current)
                for weights in all_weights
            ]
            current = self._landscape.allowed(_least([*points, current], self._level), current)
        for group in itertools.filterfalse(self._is_listed, groups):
            current = self._landscape.allowed(self._searched(current, group), current)
        return current

    def _groups(self) -> list[Coupled]:
        """Return the controls in groups that do not interact."""
        groups = [{j} for j in range(len(self._symbols))]
        for j, k in itertools.combinations(range(len(groups)), 2):
            kinked = any(s.has(self._symbols[j]) and s.has(self._symbols[k]) for s in self._switches)
            if kinked or any(bend != 0 for bend in self._bends[j][k]):
                joined = groups[j] | groups[k]
                groups = [joined if i in joined else own for i, own in enumerate(groups)]
        return list(dict.fromkeys(tuple(sorted(group)) for group in groups))

    def _sum(self, expressions: Iterable[Expr], weights: Sequence[Node], u: Point) -> Node:
        pairs = zip(expressions, weights, strict=True)
        return graph.total(weight * self._landscape.at(e, u) for e, weight in pairs if e != 0)

    def _clipped(self, j: int, value: Node) -> Node:
        return graph.clipped(value, self._lower[j], self._upper[j])

    def _kinks(self, j: int, u: Point) -> list[Node]:
        """Return where each switch changes its sign along one control, if it is linear in that."""
        at, symbol = self._landscape.at, self._symbols[j]
        own = (switch for switch in self._switches if switch.has(symbol))
        return list(dict.fromkeys(self._clipped(j, u[j] - at(s, u) / at(s.diff(symbol), u)) for s in own))

    def _newton(
        self, weights: Sequence[Node], u: Point, group: Coupled, held: Sequence[Node] = ()
    ) -> list[Node]:
        """Return Newton's step for some controls. Those whose entry of `held` is one stay."""
        free = [1 - each for each in held] or [ONE] * len(group)
        hessian = [
            [
                self._sum(self._bends[j][k], weights, u) * (ONE if j == k else a * b)
                for k, b in zip(group, free, strict=True)
            ]
            for j, a in zip(group, free, strict=True)
        ]
        for i, each in enumerate(held):
            hessian[i][i] = graph.choose(each, 1, hessian[i][i])
        downhill = [-self._sum(self._slopes[j], weights, u) * a for j, a in zip(group, free, strict=True)]
        return _eliminated(hessian, downhill)

    def _is_listed(self, group: Coupled) -> bool:
        """Return whether the Hamiltonian is quadratic in a group, between kinks along its axes."""
        own = {self._symbols[j] for j in group}
        kinks = [switch for switch in self._switches if switch.has(*own)]
        if any(degree(switch, own) > 1 or len(switch.free_symbols & own) > 1 for switch in kinks):
            return False
        pieces = (
            factor.replace(Magnitude, grouped).replace(Larger, lambda a, b: grouped(a) + math.pi * grouped(b))
            if kinks
            else factor
            for factor in self._landscape.factors
        )
        rest = tuple(map(node, self._resting))
        faces = math.prod(len(self._options(j, rest, group)) for j in group)
        return all(degree(piece, own) <= 2 for piece in pieces) and faces <= _MOST_FACES

    def _options(self, j: int, u: Point, group: Coupled) -> list[tuple[Node, bool]]:
        """Return the places that a control may take, and whether it is free to leave each for a vertex."""
        *moving, paid = self._bends[j][j]
        convex = paid.is_positive and not any(bend != 0 for bend in moving)
        kinks = self._kinks(j, u)
        starts = [kink + side * _BESIDE * (1 + abs(kink)) for kink in kinks for side in (-1, 1)]
        bounds = [] if convex and len(group) == 1 else [node(self._lower[j]), node(self._upper[j])]
        if convex and len(group) > 1:
            bounds = [
                node(end) for end in (self._controls.lower[j], self._controls.upper[j]) if math.isfinite(end)
            ]
        return [(start, True) for start in starts or [u[j]]] + [(place, False) for place in (*kinks, *bounds)]

    def _listed(self, weights: Sequence[Node], current: Point, group: Coupled) -> Point:
        """Return the least point of a quadratic, which is the vertex of one of the faces of its box."""
        rest = _with(current, group, (node(self._resting[j]) for j in group))
        points = []
        for face in itertools.product(*(self._options(j, rest, group) for j in group)):
            start = _with(rest, group, (place for place, _ in face))
            free = tuple(j for j, (_, is_free) in zip(group, face, strict=True) if is_free)
            steps = zip(free, self._newton(weights, start, free), strict=True)
            points.append(_with(start, free, (self._clipped(j, start[j] + step) for j, step in steps)))
        own = [
            factor if factor.has(*(self._symbols[j] for j in group)) else 0
            for factor in self._landscape.factors
        ]
        # Where the controls make no difference, they rest.
        return _least([rest] * (len(points) > 1) + points, functools.partial(self._sum, own, weights))

    def _searched(self, current: Point, group: Coupled) -> Point:
        count = _SCAN * len(group)
        # The points are those of Roberts's sequence, which fills a box evenly in any number of dimensions.
        root = functools.reduce(lambda x, _: (1 + x) ** (1 / (len(group) + 1)), range(30), 2.0)
        shares = [
            [graph.wrapped((self._turn * count + i) * root ** -(k + 1), 0, 1) for k in range(len(group))]
            for i in range(count)
        ]
        scan = [list(map(self._scanned, group, row)) for row in shares]
        ends = ([node(self._resting[j]), node(self._lower[j]), node(self._upper[j])] for j in group)
        corners = itertools.islice(itertools.product(*ends), _MOST_FACES)
        best = _least((_with(current, group, values) for values in (*corners, *scan)), self._level)
        best = _least([current, self._descended(best, group)], self._level)
        return self._descended(best, group)

    def _scanned(self, j: int, share: Node) -> Node:
        """Return a share of the way between the bounds. Towards a missing one, the steps grow."""
        size = max(self._unit, abs(self._resting[j]))
        signed = 2 * share - 1
        if math.isfinite(self._controls.upper[j] - self._controls.lower[j]):
            return self._lower[j] + (self._upper[j] - self._lower[j]) * share
        below, above = (
            math.asinh(abs(end[j] - self._resting[j]) / size) for end in (self._lower, self._upper)
        )
        stretched = signed * abs(signed) * graph.choose(graph.step(signed), above, below)
        return self._clipped(j, self._resting[j] + size * graph.apply("sinh", stretched))

    def _descended(self, u: Point, group: Coupled) -> Point:
        parts = [group, *((j,) for j in group)] if len(group) > 1 else [group]
        for _, part in itertools.product(range(_NEWTON_STEPS), parts):
            weights = self._landscape.weights_at(u)
            held = [self._is_held(j, weights, u) for j in part] if len(part) > 1 else []
            steps = list(zip(part, self._newton(weights, u, part, held), strict=True))
            points = [_with(u, part, (self._clipped(j, u[j] + _LONG_STEP * step) for j, step in steps))]
            within = [(j, self._clipped(j, u[j] + step) - u[j]) for j, step in steps]
            points += [
                _with(u, part, (u[j] + length * step for j, step in within)) for length in _STEP_LENGTHS
            ]
            points += [_with(u, [j], [kink]) for j in part for kink in self._kinks(j, u)]
            u = _least([u, *points], self._level)
        return u

    def _is_held(self, j: int, weights: Sequence[Node], u: Point) -> Node:
        """Return one where the slope presses a control against its bound."""
        rising = graph.step(self._sum(self._slopes[j], weights, u))
        return 1 - graph.step(graph.choose(rising, u[j] - self._lower[j], self._upper[j] - u[j]))
