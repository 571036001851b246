"""The multipliers of the constraints. They maximise the dual, which is the least merit that they leave.

The dual is concave, and its gradient is the excess of each constraint. BFGS models how that yields to the
multipliers, and each step is the best of the model that leaves no inequality a negative multiplier.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from fpsolver.arrays import Array
from fpsolver.core.readings import COSTS, TOTAL
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.merit import Appraisal, owners
from fpsolver.pde.bellman.outer import KEPT_PRICE, Settle
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.strides import Strides, hopeless

# The multipliers have settled once no reading would change by this share of its tolerance.
_SETTLED = 0.1
# One step takes the multipliers to at most so many times what they are, or what a first step would give.
_GROWTH = 10.0
# A model is kept positive by this share of its diagonal.
_RIDGE = 1e-10


class _Settled(NamedTuple):
    pricing: Pricing
    answer: Answer
    found: Appraisal

    @property
    def multipliers(self) -> Array:
        return self.pricing.merit.multipliers


class MultiplierAscent:
    """`settle` finds the least merit under given multipliers, and `allowed` gives the tolerances."""

    def __init__(self, pricing: Pricing, settle: Settle, allowed: Callable[[Array], Array]) -> None:
        self._settle = settle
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

    def _tried(self, pricing: Pricing) -> _Settled:
        pricing, answer = self._settle(pricing)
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
        multipliers, yielding = self._here.multipliers, self._yielding
        kept = KEPT_PRICE * bool(self._question.paying_for_controls)
        least = np.where(self._equal[self._owner], -np.inf, (kept - 1) * multipliers)
        units = yielding.diagonal() ** -0.5
        root = np.linalg.cholesky(yielding * np.outer(units, units) + _RIDGE * np.eye(len(units)))
        aim = solve_triangular(root, units * self._here.found.excess, lower=True)
        size = np.linalg.norm(aim) or 1.0
        step = lsq_linear(root.T, aim / size, (least / units / size, np.inf), "bvls", 1e-14).x * units * size
        most = _GROWTH * (np.abs(multipliers) @ self._sizes + self._question.unit_cost)
        return np.maximum(step, least) * most / max(np.abs(step) @ self._sizes, most)

    def _learn(self, step: Array, fall: Array) -> None:
        foretold = self._yielding @ step
        if not 0 < step @ fall < math.inf:
            return
        scale = 1.0 if self._scaled else step @ fall / (step @ foretold)
        kept = self._yielding - np.outer(foretold, foretold) / (step @ foretold)
        self._yielding, self._scaled = scale * kept + np.outer(fall, fall) / (step @ fall), True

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
                trial = self._tried(self._repriced(here.multipliers + step))
                self._learn(step, here.found.excess - trial.found.excess)
                left = np.abs(trial.answer.readings - here.answer.readings) / strides.reach
                noise = _SETTLED * self._allowed(here.answer.readings)[TOTAL] + here.answer.unsettled[TOTAL]
                # The trapezoidal rule gives the gain, free of the noise in two costs.
                rises = float(step @ (here.found.excess + trial.found.excess)) > 0
                if strides.took(rises and trial.found.level > here.found.level - noise):
                    here = self._here = trial
            left[COSTS] += np.abs(here.multipliers) @ np.abs(here.found.excess)
            left[self._places] = np.maximum(left[self._places], self._misses())
            price = float(here.multipliers @ here.found.excess)
            allowed = _SETTLED * self._allowed(here.answer.readings)
            if strides.done(left / allowed) or hopeless(self._question, here.answer, price):
                break
        return self._finished(left)

    def _repriced(self, multipliers: Array) -> Pricing:
        """Return the pricing under other multipliers, with the prices moved as the slopes have."""
        pricing, answer, found = self._here
        moved = pricing.with_multipliers(multipliers)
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
