"""Which of several starts deserve the last digits.

The first start is explored as it would be alone. The others race on paths, one after another, so that no
start changes the fate of those before it. One that falls behind only waits: it is given up when it cannot
reach a cost that a grid has confirmed, even with the error of its paths in its favour.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from fpsolver.arrays import Array
from fpsolver.control.exploration import PATHS
from fpsolver.control.history import Iterate, Unresolved
from fpsolver.control.scatter import promising_starts
from fpsolver.control.search import Candidate, Search
from fpsolver.control.valleys import SAME_COST, UNLUCKY, Valleys
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.exits import differentiable
from fpsolver.status import Stop

# The race has this share of the time that is left. The rest is for the searches that go on from it.
RACE_SECONDS = 0.5
# A lap has so many steps, and aims at this relative tolerance. The paths themselves err by more.
_LAP, _LAP_RTOL, _MOST_LAPS = 8, 3e-3, 12
# Without grids, so many paths choose among the optima.
_RANKING_PATHS = 8192


class Screening:
    """Races so many starts, which are known by their index. `kept` are those that an earlier race chose.

    `starts` are those that there was time to choose, and `reached` has where each stands, if it has a cost.
    """

    def __init__(self, search: Search, count: int, kept: Mapping[int, Array]) -> None:
        self.starts = [search.iterates[0].point]
        self.reached: dict[int, Candidate] = {}
        self.valleys = Valleys(search.explorer, self.reached)
        self._search = search
        self._explorer = search.explorer
        self._laps = Counter[int]()
        self._waiting: dict[int, float] = {}  # what each gained on its last lap
        self._tried: set[int] = set()
        self._misjudged = 0.0  # by how much the paths have been seen to err
        with suppress(OverBudget):
            first = search.unmoved()
            with suppress(Unresolved):  # From a plateau, the others may yet get somewhere.
                self.reached[0] = first = search.explore(first)
                self.valleys.found(0)
            if first.stop is not Stop.RUNAWAY:
                self._race(self._line_up(first, count, kept))

    def _line_up(self, first: Candidate, count: int, kept: Mapping[int, Array]) -> list[int]:
        """Choose the other starts, and return those that have a cost."""
        lagrangian = first.optimiser.lagrangian
        seed = self._search.settings.seed
        others = promising_starts(self._explorer, self.starts[0], first.point, lagrangian, seed)
        for i, start in enumerate(itertools.islice(others, count - 1), 1):
            self.starts.append(kept.get(i, start))
            score = lagrangian.score(self.valleys.goals(self.starts[i]))
            if math.isfinite(score.merit):
                self.reached[i] = Candidate.unfitted(self.starts[i], score, first.optimiser.afresh())
        return [i for i in self.reached if i]

    def _race(self, runners: list[int]) -> None:
        """Run them all, unless the cost is convex towards each. One alone may pass that test by chance.

        One that has met a reward beyond all that the first one costs still runs, and may get it for less.
        """
        heads = self.valleys.members
        if heads and all(self.valleys.leads_down(i, 0, ended=False) for i in runners):
            heads[0] += [i for i in runners if not self._is_rewarded(i)]
            runners = [i for i in runners if i not in heads[0]]
        for i in runners:
            self._waiting[i] = math.inf
            self._run(i, min((self.reached[head].fitted for head in heads), default=math.inf))

    def _is_rewarded(self, i: int) -> bool:
        def outcome(each: Candidate) -> float:
            return each.total - self._explorer.effort(each.point, each.total - each.terminal)

        first = self.reached.get(0)
        return bool(first and outcome(self.reached[i]) < outcome(first) - first.parts)

    def _run(self, i: int, mark: float) -> None:
        """Descend until the start has a valley, or would not pass the mark on another lap like its last."""
        while i in self._waiting and not self.reached[i].fitted - self._waiting[i] > mark:
            further = self._lap(i)
            del self._waiting[i]
            if further is None:
                return
            gain = abs(self.reached[i].fitted - further.fitted)
            self.reached[i] = further
            ended = further.stop is not Stop.STEPS or self._laps[i] == _MOST_LAPS
            if self.valleys.join(i, ended=ended):
                return
            if ended:
                self.valleys.found(i)
            else:
                self._waiting[i] = gain

    def _lap(self, i: int) -> Candidate | None:
        last = self.reached[i]
        self._laps[i] += 1
        if not differentiable(self._search.system):
            return self._search.descend(last.point, last.optimiser)
        # A jump that is smoothed widely would let a start slide away from the reward that it has met.
        near = self._laps[i] > 1 or self._is_rewarded(i)
        ending = self._explorer.fit(last.point, last.optimiser, near, _LAP_RTOL, _LAP)
        further = ending and Candidate.of(ending, ending.score, last.optimiser)
        return None if further and self._is_an_artefact(further) else further

    def _is_an_artefact(self, candidate: Candidate) -> bool:
        """Return whether a cost that is too good to be true goes away with shorter time steps.

        Those suit the first start. Under a far larger control they may be unstable, and make up any reward.
        """
        first = self.reached.get(0)
        if first is None or not candidate.fitted < first.fitted - first.parts:
            return False
        finer = candidate.optimiser.lagrangian.score(self._explorer.goals(candidate.point, PATHS))
        return not abs(finer.merit - candidate.fitted) < candidate.parts / 2

    def _luck(self, i: int) -> float:
        """Return by how much the paths may overstate a start's cost. A fit to them usually flatters it."""
        candidate = self.reached[i]
        error = self._explorer.fitted_error(candidate.point, candidate.optimiser.lagrangian)
        return UNLUCKY * error + max(SAME_COST * self._search.size(candidate), self._misjudged)

    def _ranked(self) -> list[int]:
        """Return the valleys from the best. The first start leads, unless another is clearly better."""
        head_start = SAME_COST * self._search.size(self.reached[0]) if 0 in self.reached else 0.0

        def rank(i: int) -> float:
            candidate = self.reached[i]
            return (
                candidate.merit if math.isinf(candidate.merit) else candidate.fitted - head_start * (i == 0)
            )

        return sorted(self.valleys.members, key=rank) or [0]

    def leader(self) -> tuple[int, Candidate | None]:
        """Return the likeliest winner and its minimum. There is none if no start got off a plateau."""
        ranked = self._ranked()
        if self._search.on_paths and len(ranked) > 1:
            with suppress(OverBudget):
                ranked = sorted(ranked, key=self._on_more_paths)
        explored = self._explored(ranked[0])
        if (
            0 in self.reached
            and explored
            and not explored.fitted < self.reached[0].fitted + self.reached[0].parts
        ):
            return 0, self.reached[0]  # More time steps have undone its lead.
        if 0 not in self.reached and not (explored and explored.merit < self._search.iterates[0].total):
            return 0, None
        return ranked[0], explored

    def nearest(self, iterate: Iterate) -> int:
        """Return the valley that a resumed search lies in. The same race has led to it before."""

        def distance(i: int) -> float:
            return self._search.space.distance(self.reached[i].point, iterate.point)

        return min(self.valleys.members, key=distance, default=0)

    def _on_more_paths(self, i: int) -> float:
        candidate = self.reached[i]
        if math.isinf(candidate.merit):
            return candidate.merit
        merit = candidate.optimiser.lagrangian.score(
            self._explorer.goals(candidate.point, _RANKING_PATHS)
        ).merit
        return math.inf if math.isnan(merit) else merit

    def _explored(self, i: int) -> Candidate | None:
        """Return a start's minimum with enough time steps. A random start does not end on a saddle."""
        best = self.reached.get(i)
        if i and best and best.stop is not Stop.RUNAWAY:
            with suppress(OverBudget):
                self.reached[i] = best = self._search.descend(best.point, best.optimiser, _LAP_RTOL) or best
        return best

    def confirm(self, i: int, polished: Iterate) -> None:
        """Take note of where the polish of a start has ended."""
        self._tried.add(i)
        if i in self.valleys.members and i not in self.valleys.confirmed:
            if not self.valleys.confirmed and not self._search.constrained:
                self._misjudged = abs(self.reached[i].fitted - polished.total)
            self.reached[i] = self.reached[i]._replace(point=polished.point, total=polished.total)
            self.valleys.confirmed.add(i)
            with suppress(OverBudget):
                self.valleys.found(i)

    def challenger(self, total: float) -> tuple[int, Candidate] | None:
        """Return another optimum, if paths say that it may beat a confirmed `total` and a rough grid agrees.

        Each is returned once at most.
        """
        bottomless = any(self.reached[i].stop is Stop.RUNAWAY for i in self.valleys.confirmed)
        if bottomless or not self.valleys.confirmed or self._search.on_paths:
            return None
        for i in list(self._waiting):
            self._run(i, total + self._luck(i))
        for i in self._ranked():
            if i not in self._tried and (rival := self._tried_on_grids(i, total)):
                return i, rival
        return None

    def adopt(self, optimum: Candidate) -> int:
        """Give a new optimum the place of a start that has none of its own, or else of the worst."""
        heads = self.valleys.members
        i = max(filter(None, self.reached), key=lambda i: (i not in heads, self.reached[i].total), default=1)
        self._waiting.pop(i, None)
        self.reached[i] = optimum
        self.valleys.set_apart(i)
        return i

    def other_optima(self, best: int) -> list[Candidate]:
        """Return those of the other valleys, from the cheapest."""
        others = (self.reached[i] for i in self.valleys.members if i != best)
        return sorted((each for each in others if math.isfinite(each.merit)), key=lambda each: each.total)

    @property
    def rugged(self) -> bool:
        """Whether there may be many optima: the starts had to race, the model invites patterns, or the race
        was on stand-ins."""
        space = self._search.space
        return bool(self._laps) or space.bent or space.bilinear or self._search.approximate

    def _tried_on_grids(self, i: int, total: float) -> Candidate | None:
        self._tried.add(i)
        if self.reached[i].fitted - self._luck(i) > total or (rival := self._explored(i)) is None:
            return None
        if rival.stop is Stop.RUNAWAY:
            return rival

        def is_known(point: Array, cost: float) -> bool:
            self.reached[i] = rival._replace(point=point, total=cost)
            return cost > total and self.valleys.join(i, ended=True, among=self.valleys.confirmed)

        if (rough := self._search.on_rough_grids(rival.point, rival.optimiser, total, is_known)) is None:
            return None
        self.reached[i] = rough
        # Paths may see no hill between two optima. A grid that is sure of a lower cost overrules them.
        surely_lower = self._search.is_surely_lower(rough, total)
        if not surely_lower and self.valleys.join(i, ended=True, among=self.valleys.confirmed):
            return None
        return rough if rough.merit < math.inf and rough.fitted < total else None
