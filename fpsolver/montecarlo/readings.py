"""What is read off a block of paths at one time, and the quantities that follow from the means of that."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array, Indices
from fpsolver.expressions.functions import Rough
from fpsolver.expressions.numeric import values
from fpsolver.model.quantities import RUNNING, TERMINAL, TOTAL, Quantities
from fpsolver.montecarlo.moments import Moments
from fpsolver.montecarlo.simulator import Simulator
from fpsolver.problem.averages import Statistic

# Readings that deviate by under this share of their mean are the same but for round-off.
_ALIKE = 1e-12
# An event that lies beyond a cloud stretched a million times counts as impossible.
_STRETCHES = 2.0 ** np.arange(1, 21)


class Reading:
    """It gives the quantities at `places`: first the `statistics`, and then the means of some `rows` of a
    block."""

    def __init__(
        self,
        simulator: Simulator,
        time: float,
        statistics: Sequence[Statistic],
        rows: Indices,
        places: Indices,
    ) -> None:
        self.simulator, self.time, self.statistics, self.rows, self.places = (
            simulator,
            time,
            statistics,
            rows,
            places,
        )
        self._features = [feature for statistic in statistics for feature in statistic.features]

    def of(self, block: Array) -> Array:
        return np.vstack([self.simulator.features(block, self._features), block[self.rows]])

    def standard_errors(self, moments: Moments, slopes: Array, states: Array) -> Array:
        """Of quantities with these derivatives in the mean readings of one mesh or more, a row for each.

        An event that no path met shows no scatter, and may still have a chance of 3 / paths (the rule of
        three). One more path is therefore taken to differ: in the mass absorbed at each wall, and in a
        feature that reads alike on all paths. `states` are those of some of the paths.
        """
        walls = np.append([0.0] * len(self._features), np.isin(self.rows, self.simulator.rows.absorbed))
        alike = moments.scatter.diagonal() <= moments.count * (_ALIKE * moments.mean) ** 2
        alike = alike.reshape(-1, len(walls))
        unseen = np.tile(walls, (len(alike), 1))
        for i in np.flatnonzero(alike[:, : len(self._features)].any(axis=0)):
            unseen[alike[:, i], i] = self._first_change(self._features[i], states)
        return np.hypot(
            moments.standard_errors(slopes), np.sqrt(slopes**2 @ unseen.ravel() ** 2) / moments.count
        )

    def _first_change(self, feature: Expr, states: Array) -> float:
        """How far a feature with flat parts, like max(x - 3, 0), changes once the cloud is stretched past
        them. So the size of an unseen event has the feature's own units."""
        problem, centre = self.simulator.problem, states.mean(axis=1, keepdims=True)
        flat = any(rough.jumps or rough.levels_off for rough in feature.atoms(Rough))
        for stretch in _STRETCHES if flat else ():
            wider = zip(problem.states, centre + stretch * (states - centre), strict=True)
            read = values([feature], problem.symbols, *(state.wrapped(x) for state, x in wider))
            if (read := read[np.isfinite(read)]).size and np.ptp(read):
                return float(np.ptp(read))
        return 0.0

    def quantities(self, mean: Array) -> Array:
        """A row for each of the `places`: the value, and then its derivative in each of the mean readings."""
        ends = itertools.pairwise(np.cumsum([0, *(len(s.features) for s in self.statistics)]))
        table = np.zeros((len(self.statistics) + len(self.rows), 1 + len(mean)))
        for row, statistic, (a, b) in zip(table, self.statistics, ends, strict=False):
            row[0], row[1 + a : 1 + b] = statistic.value(mean[a:b]), statistic.gradient(mean[a:b])
        table[len(self.statistics) :] = np.column_stack([mean, np.eye(len(mean))])[len(self._features) :]
        return table


class FinalReading(Reading):
    """Its last quantity is the total cost. `integrals` are the places that still lack their effort."""

    def __init__(self, simulator: Simulator, quantities: Quantities) -> None:
        problem, rows = simulator.problem, simulator.rows
        of_the_law = np.array([isinstance(c.left, Statistic) for c in problem.constraints.values()], bool)
        self.integrals = np.append(RUNNING, quantities.constraints[~of_the_law])
        places: list[Any] = [
            [TERMINAL],
            quantities.observed,
            quantities.constraints[of_the_law],
            self.integrals,
        ]
        places += [quantities.absorbed, quantities.lifetime, [TOTAL]]
        accounts = np.concatenate([rows.paid, rows.absorbed, rows.lifetime])
        super().__init__(
            simulator, problem.horizon, list(problem.statistics.values()), accounts, np.concatenate(places)
        )

    def quantities(self, mean: Array) -> Array:
        table = super().quantities(mean)
        return np.vstack([table, table[np.isin(self.places[:-1], (TERMINAL, RUNNING))].sum(axis=0)])


def curve_readings(simulator: Simulator, quantities: Quantities) -> list[Reading]:
    places = np.vstack([quantities.curves, quantities.fluxes]).T
    return [
        Reading(simulator, t, simulator.problem.observed_at(t), simulator.rows.fluxes, own)
        for t, own in zip(quantities.times, places, strict=True)
    ]
