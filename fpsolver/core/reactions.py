"""How the coefficients react to the averages between the times at which a solver looks at those."""

from collections.abc import Sequence

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.responses import Responses

STEPPED_OVER = "a function of an average has a narrow spike, and the time steps pass over it"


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
