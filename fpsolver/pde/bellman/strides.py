"""What the iterations around Bellman's equation share: how far a step may reach, and when to give up."""

import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import TOTAL
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.question import Question

# An iteration ends after so many steps, or after so many that have not halved what is left.
_MOST_STEPS, _PATIENCE = 200, 18
# A step that fails is cut to this share. One that succeeds lets the next be so many times as long.
_SHORTER, _LONGER = 0.25, 2.0
# A miss that is priced at so many times the cost shows a dual without a bound, so a constraint out of reach.
_HOPELESS = 30.0
# No price on a node changes by more than so many times what they do where the mass is.
WILD = 3.0


class Strides:
    """The `reach` is the share of its full step that an iteration should try next.

    An iteration that has to learn of many `unknowns` is given longer.
    """

    def __init__(self, unknowns: int = 0) -> None:
        self._patience = _PATIENCE + unknowns // 2
        self.reach = 1.0
        self._best = math.inf
        self._steps = self._stalled = 0

    @property
    def stumbling(self) -> bool:
        """Whether steps keep failing, so that what has been learnt of them must be wrong."""
        return self.reach < _SHORTER

    def took(self, succeeded: bool) -> bool:
        self.reach = min(_LONGER * self.reach, 1.0) if succeeded else _SHORTER * self.reach
        return succeeded

    def done(self, shares: Array | float) -> bool:
        """Return whether to end, given what is left as shares of what is allowed."""
        left = float(np.nan_to_num(shares, nan=math.inf).max())
        self._steps += 1
        self._best, self._stalled = (left, 0) if left < self._best / 2 else (self._best, self._stalled + 1)
        return left <= 1 or self._stalled > self._patience or self._steps == _MOST_STEPS


def hopeless(question: Question, answer: Answer, price: float) -> bool:
    """Return whether the price of what an answer misses shows that no policy meets its constraints."""
    return not price < _HOPELESS * max(abs(answer.readings[TOTAL]), question.unit_cost)
