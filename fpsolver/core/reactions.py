"""How the coefficients react to the averages: how strongly, and whether within a step of time."""

from collections.abc import Sequence

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.expressions.responses import Responses

STEPPED_OVER = "a function of an average has a narrow spike, and the time steps pass over it"
# A slight change moves the law by this share of its box over the whole horizon, or removes that of its mass.
_SLIGHT = 1e-3
# It is looked for at so many times, and so many decades below the largest that is offered.
_TIMES, _DECADES = 9, np.arange(-40.0, 1)


def slight_changes(system: System, averages: Array, lengths: Array, largest: Array) -> Array:
    """Return a slight change of each of some `averages`, up to the `largest`. The box has some `lengths`."""
    horizon, symbols = system.horizon, system.coupling.symbols
    terms = [(f, horizon / length) for f, length in zip(system.drift, lengths, strict=True)]
    terms += [(g, horizon**0.5 / lengths[i]) for (i, _), g in system.diffusion.entries.items()]
    terms += [(exit.rate, horizon) for exit in system.exits]
    expressions, weights = zip(*terms, strict=True)
    point = dict(zip(system.variables, system.generic_point(0.0, system.somewhere), strict=True))
    point |= dict(zip(symbols, averages, strict=True)) | {TIME: np.linspace(0, horizon, _TIMES)[:, None]}
    changes = np.outer(largest, np.append(0, 10**_DECADES))
    for symbol, own in zip(symbols, changes, strict=True):
        moved = point | {symbol: point[symbol] + own}
        table = values(expressions, list(moved), *moved.values()).T * weights
        own *= np.logical_and.accumulate((np.abs(table - table[0]) < _SLIGHT).all(axis=(1, 2)))
    return changes.max(axis=1)


def responses_of(system: System, moving: Sequence[Symbol]) -> Responses:
    """Return those of the coefficients to the averages, at one generic state. Time and the `moving` move."""
    point = zip(system.variables, system.generic_point(0.0, system.somewhere), strict=True)
    fixed = {symbol: value for symbol, value in point if symbol not in (TIME, *moving)}
    return Responses(system.coefficients, system.coupling.uniform, (TIME, *moving), fixed)


class Reactions:
    """For a solver that finds the uniform averages by itself. It is false if no needle is possible."""

    def __init__(self, system: System) -> None:
        self._inputs, self._averages = system.inputs, system.coupling.uniform
        self._others = [symbol for symbol in system.inputs.uniform.symbols if symbol not in self._averages]
        self._responses = responses_of(system, (*self._averages, *self._others))

    def __bool__(self) -> bool:
        return bool(self._responses)

    def stepped_over(self, times: Array, averages: Array) -> bool:
        """Tell whether a needle lies between some times. The `averages` have a row for each of them."""
        columns = dict(zip(self._inputs.uniform.symbols, self._inputs.columns(times).T, strict=True))
        table = np.column_stack([times, averages, *(columns[symbol] for symbol in self._others)])
        return self._responses.stepped_over(table)
