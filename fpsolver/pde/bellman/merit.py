"""What the outer iteration lowers on one mesh: the cost, plus each constraint times its multiplier."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.core.courses import capped_peak
from fpsolver.core.readings import RUNNING, TERMINAL
from fpsolver.pde.bellman.ledger import Accounts, Ledger


class Appraisal(NamedTuple):
    """The `level` of the merit at one ledger, its `slopes` in that, and an `excess` for each multiplier."""

    level: float
    slopes: Array
    excess: Array


def owners(accounts: Accounts) -> Indices:
    """Return the constraint of each multiplier. A cap on a peak has one on each step."""
    counts = [len(accounts.edges) - 1 if capped_peak(each) else 1 for each in accounts.question.limited]
    return np.repeat(np.arange(len(counts)), counts)


@dataclass(frozen=True, eq=False)
class Merit:
    accounts: Accounts
    multipliers: Array

    def __call__(self, ledger: Ledger) -> Appraisal:
        question = self.accounts.question
        readings, probes = question.system.readings, question.goals.probes
        balance = self.accounts.read(probes, ledger)
        weights = np.zeros(len(probes))
        on_curves = [np.zeros(len(each.curve)) for each in balance.courses]
        cost = 0.0
        for statistic in (readings[TERMINAL].statistic, readings[RUNNING].statistic):
            own = list(map(probes.index, statistic.probes))
            cost += float(statistic.value(balance.values[own]))
            np.add.at(weights, own, statistic.gradient(balance.values[own]) if own else 0)

        excess, owner = np.zeros(len(self.multipliers)), owners(self.accounts)
        for k, reading in enumerate(question.limited):
            statistic, limit, multipliers = reading.statistic, reading.limit, self.multipliers[owner == k]
            assert limit
            own = list(map(probes.index, statistic.probes))
            measured = np.tile(balance.values[own, None], len(multipliers))
            if peak := capped_peak(reading):
                row = statistic.probes.index(peak)
                course = [each.course for each in balance.courses].index(peak.course)
                measured[row] = balance.courses[course].curve
            excess[owner == k] = limit.sign * (statistic.value(measured) - limit.bound)
            slopes = (
                np.nan_to_num(statistic.gradient(measured) * limit.sign * multipliers) if own else measured
            )
            if peak:
                on_curves[course] += slopes[row]
                slopes[row] = 0
            np.add.at(weights, own, slopes.sum(axis=1))
        slopes = balance.pullback(weights, on_curves).flat
        return Appraisal(cost + float(self.multipliers @ excess), slopes, excess)
