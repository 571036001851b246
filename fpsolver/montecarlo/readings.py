"""What is read off a block of paths at one time, and the quantities that follow from the means of that."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.model.functions import Rough
from fpsolver.model.quantities import RUNNING, TERMINAL, TOTAL, Quantities
from fpsolver.model.statistics import Statistic
from fpsolver.montecarlo.moments import Moments
from fpsolver.montecarlo.simulator import Simulator

# Readings that deviate by under this share of their mean are the same but for round-off.
_ALIKE = 1e-12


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

    def standard_errors(self, moments: Moments, slopes: Array) -> Array:
        """Of quantities with these derivatives in the mean readings of one mesh or more, a row for each.

        An event that no path met shows no scatter, and may still have a chance of 3 / paths (the rule of
        three). One more path is therefore taken to differ by 1: in the mass absorbed at each wall, and in a
        feature with flat parts, like x > 3, that reads alike on all paths.
        """
        flat, walls = np.zeros((2, len(self._features) + len(self.rows)), bool)
        for i, feature in enumerate(self._features):
            flat[i] = any(rough.jumps or rough.levels_off for rough in feature.atoms(Rough))
        walls[len(self._features) :] = np.isin(self.rows, self.simulator.rows.absorbed)
        alike = moments.scatter.diagonal() <= moments.count * (_ALIKE * moments.mean) ** 2
        unseen = (walls | flat & alike.reshape(-1, len(flat))).ravel()
        return np.hypot(moments.standard_errors(slopes), np.sqrt(slopes**2 @ unseen) / moments.count)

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
