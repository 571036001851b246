"""One search over several starts: the likeliest is polished, and then each that may still beat it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from fpsolver.control.history import SearchState, Verdict
from fpsolver.control.screening import RACE_SECONDS, Screening
from fpsolver.control.search import Candidate, Search
from fpsolver.core.readings import TOTAL
from fpsolver.errors import OverBudget
from fpsolver.status import Status, Stop

# The given start, and all that one pool gives.
DEFAULT_STARTS = 12


class Standing(NamedTuple):
    """Where a start has ended. The `total` and its `error` are None where they are not known."""

    total: float | None
    error: float | None
    status: str


class Contest:
    """`search` is the best so far, and `best` is its start. Every history begins with the user's control.

    `on_accept` is told of the iterates of the best search. `hurried` tells whether the race ran out of time.
    """

    def __init__(self, search: Search, on_accept: Callable[[SearchState], object]) -> None:
        self.search = search
        self.best = 0
        self.hurried = False
        self._on_accept = on_accept
        self._screening: Screening | None = None
        self._polished: dict[int, Standing] = {}

    def run(self) -> Verdict:
        search, budget = self.search, self.search.budget
        self._on_accept(search.state)
        with budget.until(RACE_SECONDS * budget.seconds_left):
            self._screening = screening = Screening(search, search.settings.starts or 1, {})
            if search.is_explored:
                self.best, leader = screening.nearest(search.iterates[-1]), None
            else:
                self.best, leader = screening.leader()
            self.hurried = budget.late
        verdict = self._polish(self.best, search, leader)
        try:
            while rival := screening.challenger(_mark(self.search, verdict)):
                other = search.afresh()
                others_verdict = self._polish(rival[0], other, rival[1])
                if _mark(other, others_verdict) < _mark(self.search, verdict):
                    self.best, self.search, verdict = rival[0], other, others_verdict
                    self._on_accept(other.state)
        except OverBudget as limit:
            self.hurried |= limit.reason is Stop.SECONDS
            if limit.reason is not Stop.SECONDS:
                untried = f"another optimum may be better, but was not tried: {limit}; raise that limit"
                verdict = replace(verdict, message="; ".join(filter(None, [verdict.message, untried])))
        return verdict

    def _polish(self, i: int, search: Search, explored: Candidate | None) -> Verdict:
        assert self._screening is not None
        verdict = search.run(explored)
        best = search.refined and search.refined.best
        error = float(best.errors[TOTAL]) if best else None
        self._polished[i] = Standing(search.iterates[-1].total, error, verdict.status)
        self._screening.confirm(i, search.iterates[-1])
        return verdict

    def standings(self) -> tuple[list[list[int]], dict[int, Standing]]:
        """Return the starts that came to each optimum, led by the one that stands for it; and their costs."""
        if (screening := self._screening) is None:
            return [[0]], {}
        groups = screening.valleys.groups(sorted(self._polished, key=lambda i: i != self.best) or [self.best])
        standings = {i: Standing(each.total, None, Status.SCREENED) for i, each in screening.reached.items()}
        with suppress(OverBudget):
            for head in {group[0] for group in groups} - {self.best, *self._polished}:
                sampled, _ = self.search.explorer.score_at_once(screening.reached[head].point)
                standings[head] = Standing(sampled.values[TOTAL], sampled.errors[TOTAL], Status.SCREENED)
        return groups, standings | self._polished


def _mark(search: Search, verdict: Verdict) -> float:
    """Return the cost to beat. That of a control which may miss its constraints is no mark."""
    total = search.iterates[-1].total
    return (
        math.inf
        if math.isnan(total) or (search.constrained and verdict.status == Status.UNRESOLVED)
        else total
    )
