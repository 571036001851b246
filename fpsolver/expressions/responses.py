"""How some expressions respond to smooth causes within one step of time, of which a solver sees few instants.

A jump or a needle in a function of a mean may lie between those instants, on the steps of every grid.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.functions import Group, Rough
from fpsolver.expressions.needles import insides
from fpsolver.expressions.numeric import values, with_slopes
from fpsolver.expressions.tabulated import Tabulated

# Places in a step run from -1 to 1. A solver sees at least as much as these three show.
_SEEN = np.array([-1, 0, 1]) / np.sqrt(3)
_POWERS = np.arange(3)[:, None]
_TO_PARABOLA = np.linalg.inv(_SEEN**_POWERS)
_SCAN = np.union1d(-np.cos(np.linspace(0, np.pi, 14)), _SEEN)
# A cell that holds a landmark is cut at these shares, so many times over.
_ZOOM, _DEPTH = np.arange(1, 8) / 8, 9
# A response is smooth if it leaves the parabola through what is seen by under this share of its change there.
_SMOOTH = 0.25
# Steps have missed a needle if a response ranges so many times as widely within them as on their ends.
_WIDER = 2.0
# A response that ranges over this share of its value is constant but for round-off.
_STILL = 1e-9


def _outermost(expression: Expr, causes: Sequence[Symbol]) -> Iterator[Expr]:
    """Yield the outermost functions and divisions that hold a cause. The rest is too mild to hide any."""
    if expression.free_symbols.isdisjoint(causes):
        return
    is_call = isinstance(expression, sympy.Function) and not isinstance(expression, Group)
    if is_call or (expression.is_Pow and not expression.exp.is_nonnegative):
        yield expression
    else:
        for argument in expression.args:
            yield from _outermost(argument, causes)


class Responses:
    """The `causes` are among the `moving` symbols, and the rest are `fixed`. It is false if empty."""

    def __init__(
        self,
        expressions: Iterable[Expr],
        causes: Sequence[Symbol],
        moving: Sequence[Symbol],
        fixed: Mapping[Symbol, float],
    ) -> None:
        self._parts = tuple(dict.fromkeys(part for each in expressions for part in _outermost(each, causes)))
        self._symbols, self._fixed = (*moving, *fixed), tuple(fixed.values())
        roughs = sorted({rough for part in self._parts for rough in part.atoms(Rough)}, key=str)
        self._rows = tuple(rough.row for rough in roughs if isinstance(rough, Tabulated))
        switches = [rough.switch for rough in roughs if not isinstance(rough, Tabulated)]
        self._insides = (*switches, *(inside for part in self._parts for inside in insides(part)))
        self._expressions = (*self._parts, *self._rows, *with_slopes(self._insides, tuple(moving)))
        ends = itertools.accumulate(map(len, ((), self._parts, self._rows, self._insides)))
        self._kinds = list(itertools.starmap(slice, itertools.pairwise([*ends, None])))
        self._sizes = np.zeros(len(self._parts))

    def __bool__(self) -> bool:
        return bool(self._parts)

    def _along(self, course: Array, places: Array) -> tuple[Array, Array]:
        """Return the responses, and tags that change at each row of a table and each zero or turn inside."""
        powers = places ** np.arange(len(course))[:, None]
        found = values(self._expressions, self._symbols, *course.T @ powers, *self._fixed)
        parts, rows, own, slopes = (found[each] for each in self._kinds)
        speeds = course[1:].T * np.arange(1, len(course)) @ powers[:-1]
        with np.errstate(all="ignore"):
            turning = (slopes.reshape(len(speeds), len(own), len(places)) * speeds[:, None]).sum(axis=0)
        return parts, np.concatenate([np.floor(np.fmax(rows, -1)), own > 0, turning > 0])

    def _scanned(self, course: Array) -> tuple[Array, Array]:
        """Return places that close in on each landmark of a course, and the responses there."""
        places = _SCAN
        for _ in range(_DEPTH):
            parts, tags = self._along(course, scanned := places)
            if not (cells := np.flatnonzero((tags[:, 1:] != tags[:, :-1]).any(axis=0))).size:
                break
            places = np.union1d(places, places[cells, None] + np.diff(places)[cells, None] * _ZOOM)
        return scanned, np.nan_to_num(parts, posinf=0, neginf=0)

    def stepped_over(self, table: Array) -> bool:
        """Tell whether a needle lies on the lines that join the rows of a table, and on none of the rows.

        The table has a column for each symbol that moves.
        """
        lines = (np.array([a + b, b - a]) / 2 for a, b in itertools.pairwise(table))
        steps = [self._scanned(line)[1] for line in lines]
        on_rows = np.hstack([parts[:, [0, -1]] for parts in steps])
        seen = np.ptp(on_rows, axis=1) + _STILL * np.abs(on_rows).max(axis=1)
        return bool((np.ptp(np.hstack(steps), axis=1) > _WIDER * seen).any())

    def unseen(self, course: Array) -> float:
        """Return the most by which a response leaves what is seen of it, in its size; 0 if all are smooth.

        The `course` has a polynomial in the place for each symbol that moves: shape (rising powers, symbols).
        """
        scanned, parts = self._scanned(course)
        self._sizes = np.maximum(self._sizes, np.abs(parts).max(axis=1))
        parts /= self._sizes[:, None] + np.finfo(float).tiny
        seen = parts[:, np.searchsorted(scanned, _SEEN)]
        off = np.abs(parts - seen @ _TO_PARABOLA @ scanned**_POWERS).max(axis=1)
        return float(off[off > _SMOOTH * np.ptp(seen, axis=1)].max(initial=0))
