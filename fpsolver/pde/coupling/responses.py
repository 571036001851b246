"""How coefficients respond to the averages within one slice, of which the march sees only two instants.

A jump or a needle in a function of an average may lie between those, on the slices of every grid.
"""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME, Group, Rough
from fpsolver.expressions.needles import insides
from fpsolver.expressions.numeric import values, with_slopes
from fpsolver.expressions.tabulated import Tabulated

# Places in a slice run from -1 to 1. These three are about those that a march sees.
_SEEN = np.array([-1, 0, 1]) / np.sqrt(3)
_TO_PARABOLA = np.linalg.inv(np.vander(_SEEN))
_SCAN = -np.cos(np.linspace(0, np.pi, 14))
# A cell that holds a landmark is cut at these shares, so many times over.
_ZOOM, _DEPTH = np.arange(1, 8) / 8, 9
# A response is smooth if it leaves the parabola through what is seen by under this share of its change there.
_SMOOTH = 0.25


def _outermost(expression: Expr, averages: tuple[Expr, ...]) -> Iterator[Expr]:
    """Yield the outermost functions and divisions that hold an average. The rest is too mild to hide any."""
    if not expression.has(*averages):
        return
    is_call = isinstance(expression, sympy.Function) and not isinstance(expression, Group)
    if is_call or (expression.is_Pow and not expression.exp.is_nonnegative):
        yield expression
    else:
        for argument in expression.args:
            yield from _outermost(argument, averages)


class Responses:
    """Those of a system, at one generic state. It is false if there are none."""

    def __init__(self, system: System) -> None:
        averages = system.coupling.uniform
        found = (part for each in system.coefficients for part in _outermost(each, averages))
        self._parts = tuple(dict.fromkeys(found)) if averages else ()
        self.moving = (TIME, *system.inputs.uniform.symbols)
        if not self._parts:
            return
        point = zip(system.variables, system.generic_point(0.0, system.somewhere), strict=True)
        self._fixed = {symbol: value for symbol, value in point if symbol not in self.moving}
        roughs = sorted({rough for part in self._parts for rough in part.atoms(Rough)}, key=str)
        self._rows = tuple(rough.row for rough in roughs if isinstance(rough, Tabulated))
        inner = [rough.switch for rough in roughs if not isinstance(rough, Tabulated)]
        self._insides = (*inner, *(inside for part in self._parts for inside in insides(part)))
        self._expressions = (*self._parts, *self._rows, *with_slopes(self._insides, self.moving))
        self._sizes = np.zeros(len(self._parts))

    def __bool__(self) -> bool:
        return bool(self._parts)

    def _along(self, course: Array, places: Array) -> tuple[Array, Array]:
        """Return the responses, and tags that change at each row of a table and each zero or turn inside."""
        at = course.T @ np.vander(places, 3).T
        found = values(self._expressions, (*self.moving, *self._fixed), *at, *self._fixed.values())
        parts, rows, own, slopes = np.split(
            found, np.cumsum([len(self._parts), len(self._rows), len(self._insides)])
        )
        speeds = 2 * np.outer(course[0], places) + course[1][:, None]
        with np.errstate(all="ignore"):
            turning = (slopes.reshape(len(speeds), -1, len(places)) * speeds[:, None]).sum(axis=0)
        return parts, np.vstack([np.floor(np.nan_to_num(rows)), own > 0, turning > 0])

    def unseen(self, course: Array) -> float:
        """Return the most by which a response leaves what is seen of it, in its size; 0 if all are smooth.

        The `course` has the coefficients of a parabola in the place, with a column for each that is `moving`.
        """
        places = np.union1d(_SCAN, _SEEN)
        for _ in range(_DEPTH):
            parts, tags = self._along(course, scanned := places)
            if not (cells := np.flatnonzero(np.diff(tags).any(axis=0))).size:
                break
            places = np.union1d(places, places[cells, None] + np.diff(places)[cells, None] * _ZOOM)
        parts[~np.isfinite(parts)] = 0
        self._sizes = np.maximum(self._sizes, np.abs(parts).max(axis=1))
        seen = parts[:, np.searchsorted(scanned, _SEEN)]
        off = np.abs(parts - seen @ _TO_PARABOLA.T @ np.vander(scanned, 3).T).max(axis=1)
        rough = off > _SMOOTH * np.ptp(seen, axis=1)
        return float((off[rough] / self._sizes[rough]).max(initial=0))
