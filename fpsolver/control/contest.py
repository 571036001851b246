"""One search over several starts: the likeliest is polished, and then each that may still beat it."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from fpsolver.control.history import SearchState, Verdict
from fpsolver.control.hops import Hops
from fpsolver.control.screening import RACE_SECONDS, Screening
from fpsolver.control.search import Candidate, Search
from fpsolver.core.readings import TOTAL
from fpsolver.errors import OverBudget
from fpsolver.status import Status, Stop

# The given start, and all that one pool gives.
DEFAULT_STARTS = 12
_CROWDED = "many optima cost nearly as little, and new ones were still turning up; more starts look further"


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
        self._verdict = Verdict(Status.UNRESOLVED)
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
        self._verdict = search.run(leader)
        self._record(self.best, search, self._verdict)
        try:
            while rival := screening.challenger(self._mark):
                other, verdict = self._polished_afresh(rival[1])
                self._record(rival[0], other, verdict)
                if _mark(other, verdict) < self._mark:
                    self._crown(rival[0], other, verdict)
            if screening.rugged and not search.on_paths and self._verdict.gap is not None:
                self._hop(screening)
        except OverBudget as limit:
            self.hurried |= limit.reason is Stop.SECONDS
            if limit.reason is not Stop.SECONDS:
                self._say(f"another optimum may be better, but was not tried: {limit}; raise that limit")
        return self._verdict

    def _hop(self, screening: Screening) -> None:
        """Hop from the best optimum, and again from each that is better."""
        for number in itertools.count():
            hops = Hops(self.search, screening.other_optima(self.best), (self.search.settings.seed, number))
            for rival in hops.challengers():
                other, verdict = self._polished_afresh(rival)
                if verdict.gap is not None and _mark(other, verdict) < self._mark:
                    self._record(i := screening.adopt(rival), other, verdict)
                    self._crown(i, other, verdict)
                    break
            else:
                break
        if hops.rivals:
            # Optima are told apart only to the tolerance, and any that are nearer may have gone unseen.
            self._verdict = replace(self._verdict, gap=max(self._verdict.gap or 0, hops.tolerance))
        # Descents that stall look like many optima too.
        if hops.unfinished and self._verdict.status == Status.CONVERGED:
            self._say(_CROWDED)

    @property
    def _mark(self) -> float:
        return _mark(self.search, self._verdict)

    def _polished_afresh(self, rival: Candidate) -> tuple[Search, Verdict]:
        other = self.search.afresh()
        return other, other.run(rival)

    def _crown(self, i: int, search: Search, verdict: Verdict) -> None:
        self.best, self.search, self._verdict = i, search, verdict
        self._on_accept(search.state)

    def _say(self, remark: str) -> None:
        message = "; ".join(filter(None, [self._verdict.message, remark]))
        self._verdict = replace(self._verdict, message=message)

    def _record(self, i: int, search: Search, verdict: Verdict) -> None:
        assert self._screening is not None
        best = search.refined and search.refined.best
        error = float(best.errors[TOTAL]) if best else None
        self._polished[i] = Standing(search.iterates[-1].total, error, verdict.status)
        self._screening.confirm(i, search.iterates[-1])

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
