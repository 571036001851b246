"""The outer iteration, for a merit that is not linear in the law.

Bellman's equation gives the best policy for a linear cost. So the prices of that cost are sought, until they
are the slopes of the merit at the law that they lead to. Each step must lower the merit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import TOTAL
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.ledger import Ledger
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.responses import Response, Visit, newton_step
from fpsolver.pde.bellman.strides import WILD, Strides

# The prices have settled once no reading would change by this share of its tolerance.
SETTLED = 0.05
# One step leaves at least this share of a price without which a control would be free.
KEPT_PRICE = 0.1
# So many responses are kept.
_MEMORY = 8
# A response whose square is under this share of the tolerance is mostly the noise of the solves.
_NOISE = 1e-6
# Before any response is known, prices on the nodes move by at most so many costs of a unit of control.
_FIRST_STEP = 4.0
# A step that should lower the merit may raise it by this share.
_GUARD = 0.01
_ROUND_OFF = 1e-13


class _Attempt(NamedTuple):
    answer: Answer
    level: float
    visit: Visit


class OuterIteration:
    """Settles the prices on one mesh. `solve` answers some prices, and `allowed` gives the tolerances."""

    def __init__(
        self, pricing: Pricing, solve: Callable[[Ledger], Answer], allowed: Callable[[Array], Array]
    ) -> None:
        self._pricing = pricing
        self._solve = solve
        self._allowed = allowed
        self._question = pricing.merit.accounts.question
        self._strides = Strides()
        self._last_excess = math.inf

    def run(self) -> tuple[Pricing, Answer]:
        """Return the settled prices and their answer, in whose `unsettled` is what the iteration has left."""
        here = self._tried(self._pricing.prices)
        left = np.full(len(here.answer.readings), math.inf)
        while np.isfinite(here.level) and np.isfinite(here.visit.residual).all() and not here.answer.missed:
            allowed = SETTLED * self._allowed(here.answer.readings)
            here, left = self._step(here, allowed[TOTAL])
            left[np.isinf(here.answer.readings)] = 0
            if certain := (left <= allowed).all():
                left = np.maximum(left, self._checked(here, allowed))
            if self._strides.done(left / allowed):
                left = left if certain else np.maximum(left, self._checked(here, allowed))
                break
        here.answer.unsettled += left
        return self._pricing, here.answer

    def _tried(self, prices: Ledger) -> _Attempt:
        answer = self._solve(prices)
        level, slopes, _ = self._pricing.merit(answer.ledger)
        residual = slopes - prices.flat
        residual[np.abs(residual) <= _ROUND_OFF * np.abs(slopes).max()] = 0
        return _Attempt(answer, level, Visit(prices.flat, answer.ledger.flat, residual))

    def _moved(self, change: Array) -> Ledger:
        """Return the prices after a change. What alone pays for a control keeps a share of its price."""
        prices, paying = self._pricing.prices, self._question.paying_for_controls
        moved = prices.like(prices.flat + change)
        moved.gains[:, paying] = np.maximum(moved.gains[:, paying], KEPT_PRICE * prices.gains[:, paying])
        return moved

    def _checked(self, here: _Attempt, allowed: Array) -> Array:
        """Return what the readings may still change by, from a solve at the merit's own slopes.

        That owes nothing to the responses. What it gains on those slopes is the *gap*: the most that a convex
        merit could still fall. The other readings are taken where the merit is least between the two laws.
        """
        if not here.visit.residual.any():
            return np.zeros(len(allowed))
        other = self._tried(self._moved(here.visit.residual))
        towards = other.visit.ledger - here.visit.ledger
        gap, rise = abs(float(here.visit.residual @ towards)), float(other.visit.residual @ towards)
        left = np.abs(other.answer.readings - here.answer.readings) * (gap / (gap + rise) if rise > 0 else 1)
        left[np.isinf(here.answer.readings)], left[TOTAL] = 0, gap
        excess = float(np.nan_to_num(left / allowed, nan=math.inf).max())
        if excess > max(self._last_excess / 2, 1):
            self._pricing = replace(self._pricing, responses=[], length=1.0)  # They have misled the steps.
        self._last_excess = excess
        return left

    def _plain_length(self, here: _Attempt) -> float:
        """Return the length of a step without responses. Steep prices on the nodes would wreck the chain."""
        terms = self._pricing.prices.like(np.abs(here.visit.residual * here.visit.ledger))
        most = _FIRST_STEP * self._question.unit_cost
        return min(self._pricing.length, most / max(terms.final.sum() + terms.occupancy.sum(), most))

    def _tamed(self, change: Array, here: _Attempt) -> Array:
        """Return a change that is not wild where there is no mass, of which the responses know nothing."""
        changes, residuals, ledger = map(
            self._pricing.prices.like, (change, here.visit.residual, here.visit.ledger)
        )
        for own, residual, masses in (
            (changes.final, residuals.final, ledger.final),
            (changes.occupancy, residuals.occupancy, ledger.occupancy),
        ):
            if masses.any():
                most = WILD * math.sqrt(np.average(own**2, weights=np.abs(masses)))
                np.clip(own, np.minimum(residual, 0) - most, np.maximum(residual, 0) + most, out=own)
        return changes.flat

    def _step(self, here: _Attempt, noise: float) -> tuple[_Attempt, Array]:
        """Try one step. Return the better attempt, and what its readings may still change by."""
        if not here.visit.residual.any():
            return here, np.zeros(len(here.answer.readings))
        pricing, reach = self._pricing, self._strides.reach
        step = newton_step(responses := pricing.responses, here.visit.residual, self._plain_length(here))
        trial = self._tried(prices := self._moved(reach * self._tamed(step.within + step.beyond, here)))
        response = Response(here.visit, trial.visit)
        if _NOISE * noise < response.square < math.inf and np.isfinite(trial.visit.residual).all():
            responses = [response, *responses[: _MEMORY - 1]]

        # The part beyond the responses was cut short, and the whole of it may be left.
        beyond = -reach * step.beyond @ response.change.ledger
        unexplored = math.sqrt(np.clip(beyond / response.square, 0, 1)) if response.square > 0 else 1
        left = np.abs(trial.answer.readings - here.answer.readings)
        left *= (1 + unexplored * (1 / step.length - 1)) / reach
        # The choices on a coarse mesh are not quite the best, so its levels only guard against a wild step.
        rise = float((here.visit.residual + trial.visit.residual) @ response.change.ledger) / 2
        if self._strides.took(
            rise < SETTLED * noise and trial.level < here.level + _GUARD * abs(here.level) + noise
        ):
            self._pricing = replace(pricing, prices=prices, responses=responses, length=step.length)
            return trial, left
        kept = responses[: 1 if self._strides.stumbling else None]
        self._pricing = replace(pricing, responses=kept, length=step.length)
        return here, left
