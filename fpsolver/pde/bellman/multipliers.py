"""The multipliers of the constraints. They maximise the dual, which is the least merit that they leave.

The dual is concave, and its gradient is the excess of each constraint. BFGS models how that yields to the
multipliers, and each step is the best of the model that leaves no inequality a negative multiplier.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import COSTS, TOTAL
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.ledger import Ledger
from fpsolver.pde.bellman.merit import Appraisal, owners
from fpsolver.pde.bellman.outer import KEPT_PRICE, OuterIteration
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.strides import Strides, hopeless

# The multipliers have settled once no reading would change by this share of its tolerance.
_SETTLED = 0.1
# An excess is taken to have yielded at least this share of what was foretold.
_LEAST_YIELD = 0.1
# No direction of a model yields less than this share of what a single multiplier does.
_FLATTEST = 1e-10
# Far from the best multipliers, a merit need only be least to this share of what their step is to gain.
_SHARE_OF_GAIN = 0.1
# A mesh that has taken so many solves is too coarse to settle on.
_MOST_SOLVES = 250


class _Settled(NamedTuple):
    pricing: Pricing
    answer: Answer
    found: Appraisal

    @property
    def multipliers(self) -> Array:
        return self.pricing.merit.multipliers


class MultiplierAscent:
    """`solve` answers some prices, and `allowed` gives the tolerances."""

    def __init__(
        self, pricing: Pricing, solve: Callable[[Ledger], Answer], allowed: Callable[[Array], Array]
    ) -> None:
        self._solve = solve
        self._solves = 0
        self._allowed = allowed
        self._accounts = accounts = pricing.merit.accounts
        self._question = question = accounts.question
        self._owner = owners(accounts)
        self._places = question.limited_places
        self._equal = np.array(
            [bool(each.limit and each.limit.relation == "==") for each in question.limited]
        )
        self._here = self._tried(pricing)
        largest = self._largest(np.abs(np.nan_to_num(self._here.found.excess, posinf=0, neginf=0)))
        self._sizes = np.maximum(question.limit_sizes, largest)[self._owner]
        self._yielding = self._guessed() if pricing.yielding is None else pricing.yielding
        self._scaled = pricing.yielding is not None

    def _counted(self, prices: Ledger) -> Answer:
        self._solves += 1
        return self._solve(prices)

    def _tried(self, pricing: Pricing, gain: float = 0.0) -> _Settled:
        """Return the least merit, after a step that was to `gain` so much."""

        def allowed(readings: Array) -> Array:
            tolerances = self._allowed(readings)
            return tolerances * max(_SHARE_OF_GAIN * gain / tolerances[TOTAL], 1)

        pricing, answer = OuterIteration(pricing, self._counted, allowed).run()
        return _Settled(pricing, answer, pricing.merit(answer.ledger))

    def _largest(self, each: Array) -> Array:
        """Return the largest of some numbers that belong to each constraint."""
        return np.maximum.reduceat(each, np.flatnonzero(np.diff(self._owner, prepend=-1)))

    def _guessed(self) -> Array:
        """Return a first model. A price at one time acts on another through the controls before both."""
        edges, owner = self._accounts.edges, self._owner
        shares = np.concatenate(
            [(edges[1:] + edges[:-1]) / 2 / edges[-1] if count > 1 else [1] for count in np.bincount(owner)]
        )
        shared = np.minimum.outer(shares, shares) * np.equal.outer(owner, owner)
        return shared * np.outer(self._sizes, self._sizes) / self._question.unit_cost

    def _step(self) -> Array:
        from scipy.optimize import lsq_linear  # It is slow to import, and few problems need it.

        multipliers, yielding = self._here.multipliers, self._yielding
        kept = KEPT_PRICE * bool(self._question.paying_for_controls)
        least = np.where(self._equal[self._owner], -np.inf, (kept - 1) * multipliers)
        units = yielding.diagonal() ** -0.5
        sizes, directions = np.linalg.eigh(yielding * np.outer(units, units))
        roots = np.sqrt(np.maximum(sizes, _FLATTEST))
        aim = directions.T @ (units * self._here.found.excess) / roots
        size = np.linalg.norm(aim) or 1.0
        found = lsq_linear((directions * roots).T, aim / size, (least / units / size, np.inf), "bvls", 1e-14)
        return np.maximum(found.x * units * size, least)

    def _learn(self, step: Array, fall: Array) -> None:
        """Update the model. Powell's damping keeps it positive, and lets a step grow only by a factor."""
        foretold = self._yielding @ step
        expected, seen = float(step @ foretold), float(step @ fall)
        if not (expected > 0 and math.isfinite(seen)):
            return
        if seen < _LEAST_YIELD * expected:
            fall = foretold + (fall - foretold) * (1 - _LEAST_YIELD) * expected / (expected - seen)
        scale = 1.0 if self._scaled else step @ fall / expected
        kept = self._yielding - np.outer(foretold, foretold) / expected
        learnt = scale * kept + np.outer(fall, fall) / (step @ fall)
        if np.isfinite(learnt).all() and (learnt.diagonal() > 0).all():
            self._yielding, self._scaled = learnt, True

    def _misses(self) -> Array:
        """Return by how much each constraint is broken, or is slack although it has a multiplier."""
        excess = self._largest(self._here.found.excess)
        return np.where(
            self._equal | (self._largest(self._here.multipliers) > 0), np.abs(excess), excess.clip(0)
        )

    def run(self) -> tuple[Pricing, Answer]:
        """Return the answer. What is left is in its `unsettled`, and may be a `missed` constraint."""
        strides = Strides(len(self._owner))
        left = np.full(len(self._here.answer.readings), math.inf)
        while np.isfinite(self._here.found.excess).all() and not self._here.answer.missed:
            here, step = self._here, strides.reach * self._step()
            left = np.zeros(len(left))
            if step.any():
                trial = self._tried(self._repriced(here.multipliers + step), float(step @ here.found.excess))
                self._learn(step, here.found.excess - trial.found.excess)
                left = np.abs(trial.answer.readings - here.answer.readings) / strides.reach
                noise = _SETTLED * self._allowed(here.answer.readings)[TOTAL] + here.answer.unsettled[TOTAL]
                # The trapezoidal rule gives the gain, free of the noise in two costs.
                rises = float(step @ (here.found.excess + trial.found.excess)) > 0
                if strides.took(rises and trial.found.level > here.found.level - noise):
                    here = self._here = trial
            left[np.isinf(here.answer.readings)] = 0
            left[COSTS] += np.abs(here.multipliers) @ np.abs(here.found.excess)
            left[self._places] = np.maximum(left[self._places], self._misses())
            price = float(here.multipliers @ here.found.excess)
            # No step can show less than what the outer iteration leaves.
            allowed = _SETTLED * self._allowed(here.answer.readings)
            allowed += np.minimum(here.answer.unsettled, allowed / _SETTLED)
            if (
                strides.done(left / allowed)
                or self._solves > _MOST_SOLVES
                or hopeless(self._question, here.answer, price)
            ):
                break
        return self._finished(left)

    def _repriced(self, multipliers: Array) -> Pricing:
        """Return the pricing under other multipliers, with the prices moved as the slopes have."""
        pricing, answer, found = self._here
        moved = replace(pricing, responses=[]).with_multipliers(multipliers)
        change = moved.merit(answer.ledger).slopes - found.slopes
        return replace(moved, prices=pricing.prices.like(pricing.prices.flat + change))

    def _finished(self, left: Array) -> tuple[Pricing, Answer]:
        pricing, answer, found = self._here
        question = self._question
        answer.unsettled += left
        totals = np.bincount(self._owner, self._here.multipliers)
        answer.multipliers = {
            each.path[1]: float(own) for each, own in zip(question.limited, totals, strict=True)
        }
        excess = np.nan_to_num(self._largest(found.excess), nan=np.inf)
        violations = np.where(self._equal, np.abs(excess), excess)
        broken = violations > self._allowed(answer.readings)[self._places]
        answer.missed = float((violations / question.limit_sizes)[broken].max(initial=answer.missed))
        return replace(pricing, yielding=self._yielding), answer
