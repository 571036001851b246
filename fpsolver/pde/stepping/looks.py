"""Means, pair means and distances of the law on one grid, at many times at once."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.complaints import not_finite
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Distance, Mean, Pair, Probe
from fpsolver.core.system import System
from fpsolver.expressions.functions import DIFFERENCE_STEP, TIME
from fpsolver.pde.space.distances import GridDistance, Measurement
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.pairs import PairMatrix
from fpsolver.pde.space.tables import cost_table, states_at

# The size of an input is its largest value at so many times.
_SIZING_TIMES = 33


class Looks:
    """Masses are on the nodes, with the shape (times, *nodes)."""

    def __init__(self, system: System, grid: Grid, budget: Budget) -> None:
        self._system = system
        self._grid = grid
        self._distances = functools.cache(functools.partial(GridDistance, grid))
        self._pairs = functools.cache(functools.partial(PairMatrix, grid, budget=budget))
        self._fixed = functools.lru_cache(maxsize=16)(self._without_inputs)

    def _without_inputs(self, feature: Expr, times: bytes) -> Array:
        return self._table(feature, {TIME: np.frombuffer(times)})

    def _table(self, feature: Expr, known: Mapping[Symbol, Array]) -> Array:
        grid, t = self._grid, known[TIME]
        table = cost_table(grid, feature, known)
        if (bad := np.argwhere(~np.isfinite(table))).size:
            shape = (len(t), *grid.shape)
            x = [np.broadcast_to(row, shape)[tuple(bad[0])] for row in states_at(grid, t)]
            raise not_finite(self._system, t[bad[0, 0]], x)
        return table

    def _known(self, t: Array, inputs: Inputs) -> dict[Symbol, Array]:
        return {TIME: t, **dict(zip(inputs.uniform.symbols, inputs.columns(t).T, strict=True))}

    def measure(self, probe: Probe, masses: Array, t: Array, inputs: Inputs) -> Measurement:
        if isinstance(probe, Distance):
            return self._distances(probe).measure(masses, t)
        if isinstance(probe, Pair):
            return self._pairs(probe.kernel).measure(masses, t)
        assert isinstance(probe, Mean)
        if probe.feature.has(*inputs.symbols):
            table = self._table(probe.feature, self._known(t, inputs))
        else:
            moves = self._grid.frame or probe.feature.has(TIME)
            table = self._fixed(probe.feature, (t if moves else np.zeros(1)).tobytes())
        return Measurement(_paired(table, masses), table, _paired(np.abs(table), np.abs(masses)), 0 * t)

    def input_slopes(
        self, probes: Sequence[Probe], weights: Array, masses: Array, t: Array, inputs: Inputs
    ) -> Array:
        """Return the slope of weights . means in each free input that their features hold, at each time.

        It is a difference, since a feature may jump where its mean does not.
        """
        slopes = np.zeros((len(inputs.free.symbols), len(t)))
        for probe, weight in zip(probes, weights, strict=True):
            for row, symbol in zip(slopes, inputs.free.symbols, strict=True):
                if isinstance(probe, Mean) and probe.feature.has(symbol):
                    known = self._known(t, inputs)
                    throughout = self._known(np.linspace(0, self._system.horizon, _SIZING_TIMES), inputs)
                    step = DIFFERENCE_STEP * (np.abs(throughout[symbol]).max() or 1)
                    above, below = (
                        self._table(probe.feature, known | {symbol: known[symbol] + side * step})
                        for side in (1, -1)
                    )
                    row += weight * _paired(above - below, masses) / (2 * step)
        return slopes


def _paired(table: Array, masses: Array) -> Array:
    return (table * masses).reshape(len(masses), -1).sum(axis=1)
