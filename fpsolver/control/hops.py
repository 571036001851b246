"""Hops from the best optimum to others like it: a part of its control is retimed or replaced, and descends.

A push that lasts about one interval is held in place by the ends of that interval, so a train of pushes has
an optimum at each timing. Those are too many for the starts, and their costs differ by less than paths can
tell. So the hops share one coarse grid, whose error is nearly the same for each.
"""

import bisect
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.judge import Judge
from fpsolver.control.lagrangian import Score
from fpsolver.control.polish import PYTHON_WORK, aim_under, allowed_gap
from fpsolver.control.search import Candidate, Search
from fpsolver.control.valleys import SAME_COST
from fpsolver.control.working_grid import WorkingGrid
from fpsolver.core.readings import Weighing

# A control is smooth, and slides freely, if a shift changes it by less than this share of its variation.
_SMOOTH = 0.4
# A control is shifted by up to so many intervals, since the costs on the way need not fall.
_MOST_SHIFTS = 6
# A hop takes up to so many steps. So many are spare, since the cost is flat where few survive to pay it.
_STEPS, _SPARE_STEPS = 30, 2
# It has slid back once a known minimum is nearer than this share of where it began.
_SLID_BACK = 0.3
# So many random hops are taken for each minimum that is a rival: within this share of the best one's parts.
_HOPS_PER_RIVAL, _RIVAL = 10, 0.1
# They end once this much work for each start has gained nothing, which is a sixth of a second.
_WORK_PER_START = 2.5e8
# So many are drawn at most, since the bounds or the box may leave none that counts.
_MOST_DRAWS = 1000
# This share of them sets a level, of up to so many times the largest value of the control or its size.
_LEVELS, _HIGHEST = 1 / 3, 1.5


class _SlidBack(Exception):
    """A hop is on its way to a minimum that is known."""


class Hops:
    """Looks around the optimum that a search has polished. The starts have found some `others`.

    `unfinished` tells whether the work ran out while rivals were still turning up.
    """

    def __init__(self, search: Search, others: list[Candidate], seed: tuple[int, ...]) -> None:
        self.unfinished = False
        self._search = search
        self._space = search.space
        self._best = best = search.unmoved(search.iterates[-1])
        self._rng = np.random.default_rng(seed)
        self._negligible = math.sqrt(SAME_COST * search.size(best) / search.scales.cost)
        self.tolerance = allowed_gap(search.settings, search.size(best))
        self._cheap = len(search.system.states) == 1
        self._others = others
        self._minima = list[Candidate]()
        self._grid: WorkingGrid | None = None
        self._gradients = 0

    @property
    def rivals(self) -> int:
        """How many other minima are known that cost little more."""
        reach = _RIVAL * self._best.parts
        hopped = sum(each.merit < self._minima[0].merit + reach for each in self._minima[1:])
        return max(hopped, sum(each.total < self._best.total + reach for each in self._others))

    def challengers(self) -> Iterator[Candidate]:
        """Yield the minima that beat the best on the coarse grid.

        Grids in several states are dear. There a smooth control is left to the starts, and random hops
        wait for a rival.
        """
        point = self._best.point
        shifts = deque((shifted, later, 1) for later in (-1, 1) for shifted in self._shifts(point, later))
        if not (self._space.entries and (shifts or self._cheap) and self._settle()):
            return
        while shifts:
            start, later, count = shifts.popleft()
            found = self._hop(start, anywhere=True)
            yield from self._noted(found)
            if found and count < _MOST_SHIFTS and found.merit < self._mark + SAME_COST * self._best.parts:
                shifts.extend((shifted, later, count + 1) for shifted in self._shifts(found.point, later))
        for start in self._random_starts():
            yield from self._noted(self._hop(start, anywhere=False))

    def _settle(self) -> bool:
        """Make the grid, and find the best optimum on it. Return whether that worked."""
        search, best = self._search, self._best
        judge = Judge(search.system, search.settings, search.budget, search.scales)
        judge.widen()
        judgement = judge.roughly(best.point, search.size(best))
        if judgement.refined.best:
            grid = judgement.best.coarser.grid.with_level_cap()
            self._grid = WorkingGrid(judgement, grid, self._space, search.budget, judge.rough_rtol)
            self._minima = list(filter(None, [self._descended(best.point)]))
        return bool(self._minima)

    @property
    def _mark(self) -> float:
        return self._minima[0].merit if self._minima else math.inf

    def _nearest(self, point: Array) -> float:
        return min((self._space.distance(point, each.point) for each in self._minima), default=0.0)

    def _shifts(self, point: Array, later: int) -> list[Array]:
        """Return the control so many intervals later, both held and at rest, as far as that changes it."""
        space = self._space
        least = max(_SMOOTH * space.variation(point), self._negligible)
        kept = [point]
        for shifted in space.shifted(point, later):
            if all(space.distance(shifted, other) > least for other in kept):
                kept.append(shifted)
        return kept[1:]

    def _random_starts(self) -> Iterator[Array]:
        budget = self._search.budget

        def work() -> float:
            return budget.spent + PYTHON_WORK * self._gradients

        end, hops = work() + _WORK_PER_START * (self._search.settings.starts or 1), 0
        for _ in range(_MOST_DRAWS):
            if hops >= _HOPS_PER_RIVAL * (self._cheap + self.rivals):
                return
            if work() > end:
                self.unfinished = self.rivals > 0
                return
            if self._nearest(start := self._varied()) > self._negligible:
                before = self._gradients
                yield start
                hops += self._gradients > before + 1  # One that is off the grid does not count.

    def _varied(self) -> Array:
        """Return one of the better minima, with a stretch of time from a shifted one or at one level."""
        space, rng = self._space, self._rng
        intervals, controls = space.shape
        known = [each.point for each in (*self._minima, *self._others)]
        parent, donor = (known[min(rank, len(known)) - 1] for rank in rng.geometric(0.5, 2))
        if rng.random() < _LEVELS:
            reach = np.maximum(np.abs(space.control(parent)).max(axis=0), space.sizes[:controls])
            patch = space.with_control(
                parent, np.tile(reach * rng.uniform(-_HIGHEST, _HIGHEST, controls), intervals)
            )
        else:
            later = rng.choice([-1, 1]) * (rng.geometric(0.5) - (donor is not parent))
            patch = space.shifted(donor, later)[rng.integers(2)]
        # Many stretches are to reach an end of the horizon.
        first, last = np.sort(rng.integers(-(intervals // 4), intervals + intervals // 4, 2))
        within = (first <= np.arange(intervals)) & (np.arange(intervals) <= last)
        return space.with_control(parent, np.where(within[:, None], *map(space.control, (patch, parent))))

    def _hop(self, start: Array, *, anywhere: bool) -> Candidate | None:
        """Return the minimum that a start leads to, unless it is known.

        If it may be `anywhere`, one whose law leaves the shared grid gets grids of its own.
        """
        best = self._best
        try:
            found = self._descended(start)
        except _SlidBack:
            return None
        if found is None and anywhere:
            rough = self._search.on_rough_grids(start, best.optimiser.afresh(), best.total)
            if rough and math.isfinite(rough.merit) and self._nearest(rough.point) > self._negligible:
                return rough._replace(merit=rough.fitted - best.total + self._mark)
        return found

    def _descended(self, start: Array) -> Candidate | None:
        optimiser = self._best.optimiser.afresh()
        optimiser.descent.spare_steps = _SPARE_STEPS
        near = min(_SLID_BACK * self._nearest(start), self._negligible)

        def model(point: Array, weighing: Weighing) -> tuple[Array, Array] | None:
            assert self._grid is not None
            self._gradients += 1
            if found := self._grid(point, weighing):
                merit = optimiser.lagrangian.score(found[0]).merit
                lower = (each.point for each in self._minima if each.merit <= merit)
                if any(self._space.distance(point, other) < near for other in lower):
                    raise _SlidBack
            return found

        def aim(score: Score) -> float:
            return aim_under(self._mark, score.merit, self.tolerance)

        ending = optimiser.run(model, start, aim, _STEPS, most_updates=1)
        return ending and Candidate.of(ending, ending.score, optimiser)

    def _noted(self, found: Candidate | None) -> Iterator[Candidate]:
        """Keep a new minimum, and yield it if it is lower. If the hops then go on, it has lost after all."""
        if found is None:
            return
        if found.merit < self._mark - aim_under(self._mark, self._mark, self.tolerance):
            yield found
        if self._nearest(found.point) > self._negligible:
            kept = found._replace(merit=max(found.merit, self._mark))
            bisect.insort(self._minima, kept, key=lambda each: each.merit)
