"""As many paths and steps as a tolerance needs."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.estimates import PILOT_PATHS, STANDARD_ERRORS, Sampled, Sampler
from fpsolver.settings import MAX_PATHS

# The shares of the tolerance that go to the bias and to the random error.
# They leave room for a rough first look.
_BIAS_SHARE, _RANDOM_SHARE = 0.3, 0.6
# Measuring the bias takes about as long again as the estimate.
_OVERHEAD = 2.0
_MOST_ROUNDS = 3
# A first look takes no more steps than this much work allows: a fraction of a second.
_FIRST_LOOK_WORK = 3e8


class ToTolerance:
    def __init__(self, sampler: Sampler, rtol: float, atol: float, steps: int | None = None) -> None:
        self.sampler = sampler
        self._rtol = rtol
        self._atol = atol
        self._steps = steps

    def tolerances(self, sampled: Sampled) -> Array:
        return self.sampler.layout.tolerances(sampled.values, self._rtol, self._atol)

    def excess(self, sampled: Sampled) -> Array:
        """Return each error divided by its tolerance."""
        return np.nan_to_num(sampled.errors / self.tolerances(sampled), nan=math.inf, posinf=math.inf)

    @cached_property
    def first_look(self) -> Sampled:
        with self.sampler.budget.at_most(_FIRST_LOOK_WORK):
            return self.sampler.estimate(PILOT_PATHS, self._steps)

    def _over_share(self, errors: Array, share: float, sampled: Sampled) -> float:
        """Return how many times the worst error is its share of the tolerance: 1 at least, or infinite."""
        ratios = errors / (share * self.tolerances(sampled))
        return max(float(np.where(np.isnan(ratios), math.inf, ratios).max()), 1.0)

    def _paths_after(self, sampled: Sampled) -> float:
        ratio = self._over_share(STANDARD_ERRORS * sampled.standard_errors, _RANDOM_SHARE, sampled)
        return sampled.paths * ratio * ratio  # A product becomes infinite where a power would raise.

    def _steps_after(self, sampled: Sampled) -> float:
        """Return the steps that bring the bias within its share, assuming first order."""
        return sampled.steps * (1 if self._steps else self._over_share(sampled.biases, _BIAS_SHARE, sampled))

    def work(self) -> float:
        """Return the work that meeting the tolerance would take."""
        try:
            look = self.first_look
        except OverBudget:
            return math.inf
        return _OVERHEAD * self._paths_after(look) * self._steps_after(look) * self.sampler.step_work

    def run(self, work: float) -> Sampled:
        """Return estimates that meet the tolerance, or come as near as so much work allows."""
        sampled = self.first_look
        for _ in range(_MOST_ROUNDS):
            affordable = work / _OVERHEAD / self.sampler.step_work / sampled.steps
            paths = int(min(self._paths_after(sampled), affordable, MAX_PATHS))
            if self.excess(sampled).max() <= 1 or paths < sampled.paths or self.sampler.budget.late:
                break
            # There is no use in a bias far under the random error that is left.
            random = sampled.standard_errors * math.sqrt(sampled.paths / paths)
            try:
                more = self.sampler.estimate(
                    paths, self._steps, np.maximum(_BIAS_SHARE * self.tolerances(sampled), random)
                )
            except OverBudget:
                break
            sampled = min(more, sampled, key=lambda s: self.excess(s).max()) if more.hurried else more
            work -= _OVERHEAD * sampled.paths * sampled.steps * self.sampler.step_work
        return replace(sampled, hurried=self.sampler.budget.late and bool(self.excess(sampled).max() > 1))
