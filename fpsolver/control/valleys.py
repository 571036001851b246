"""Which starts have come to the same optimum. Their distance would not say: a valley may be long and flat."""

import math
from collections.abc import Mapping

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.exploration import Explorer
from fpsolver.control.search import Candidate
from fpsolver.status import Stop

# Two controls lie in one valley if, at these shares of the way between them, the cost is under its chord.
_BETWEEN = (0.5, 0.25, 0.75)
# Paths cannot tell costs apart that differ by this share, or by so many of their standard errors.
SAME_COST, UNLUCKY = 0.02, 2.0
# Laws end in different places if their means lie apart by this share of how far a state spreads and moves.
_ELSEWHERE = 0.4


class Valleys:
    """Sorts the starts, which have `reached` some points, into valleys.

    members:    for each start that stands for an optimum, itself and the others that came to it
    confirmed:  those that have been polished. They stand for their valleys, whatever paths say
    """

    def __init__(self, explorer: Explorer, reached: Mapping[int, Candidate]) -> None:
        self.members: dict[int, list[int]] = {}
        self.confirmed: set[int] = set()
        self._explorer = explorer
        self._reached = reached
        self._seen: dict[tuple[int, int], tuple[Array, Array]] = {}

    def _look(self, point: Array) -> tuple[Array, Array]:
        """Return the explorer's rough look, and keep it: the end of one chord is that of many."""
        key = self._explorer.steps, hash(point.tobytes())
        if key not in self._seen:
            self._seen[key] = self._explorer.rough_look(point)
        return self._seen[key]

    def goals(self, point: Array) -> Array:
        return self._look(point)[0]

    def _belongs(self, i: int, head: int, *, ended: bool) -> bool:
        """Return whether a start that has descended is in another's valley.

        Where a flow divides, the hill between its two ways may be too narrow to meet.
        """
        if not self.leads_down(i, head, ended=ended):
            return False
        upper, lower = self._reached[i].point, self._reached[head].point
        apart = np.abs(self._look(upper)[1] - self._look(lower)[1])[-1]
        return not (apart > _ELSEWHERE * self._explorer.widths_under(lower)).any()

    def join(self, i: int, *, ended: bool, among: set[int] | None = None) -> bool:
        """Put a start, with any valley of its own, in one that it leads down to; say if there is one."""
        for head, members in self.members.items():
            if head != i and (among is None or head in among) and self._belongs(i, head, ended=ended):
                members += self.members.pop(i, [i])
                return True
        return False

    def found(self, i: int) -> None:
        """Let a start stand for an optimum, and for the valleys that lead down to it."""
        own = self.members.setdefault(i, [i])
        for head in [head for head in self.members if head != i and self._belongs(head, i, ended=True)]:
            own += self.members.pop(head)

    def set_apart(self, i: int) -> None:
        """Let a start that has followed another stand for an optimum of its own."""
        self.confirmed.discard(i)
        self.members = {head: [j for j in group if j != i] for head, group in self.members.items()} | {i: [i]}

    def leads_down(self, i: int, head: int, *, ended: bool) -> bool:
        """Return whether a start is no better than another, with no hill between them.

        A fit that has `ended` lies in one of the many dents that stray paths make around an optimum. Each
        such path raises the cost by a standard error, and that is no hill.
        """
        upper = self._reached[i]
        lower = self._reached[head]
        lagrangian = lower.optimiser.lagrangian
        slack = SAME_COST * self._explorer.scales.of_cost(lower.total, lower.terminal)
        if upper.merit < lower.merit == math.inf or upper.merit == -math.inf:
            return False  # Only the first meets the constraints, or its cost has no bound.
        if i in self.confirmed:
            return False
        if (
            upper.merit < lower.total - slack
            if head in self.confirmed
            else upper.fitted < lower.fitted - slack
        ):
            return False
        low, high = (lagrangian.score(self.goals(each.point)).merit for each in (lower, upper))
        for share in _BETWEEN:
            between = lower.point + share * (upper.point - lower.point)
            if not self._explorer.admits(between):
                return False
            hill = lagrangian.score(self.goals(between)).merit - (low + share * (high - low)) - slack
            if not (
                hill <= 0 or (ended and hill <= UNLUCKY * self._explorer.rough_error(between, lagrangian))
            ):
                return False
        return True

    def groups(self, finished: list[int]) -> list[list[int]]:
        """Return the starts of each optimum. Those that were `finished` lead, in the order of that list.

        Where starts have only failed to meet the constraints, there is no optimum.
        """
        groups = [
            group for head, group in self.members.items() if self._reached[head].stop is not Stop.INFEASIBLE
        ]
        groups += [[i] for i in finished if not any(i in group for group in groups)]
        places = {i: place for place, i in enumerate(finished)}
        return [sorted(group, key=lambda i: places.get(i, math.inf)) for group in groups]
