"""Which optima several starts lead to, and which of those deserve the last digits.

The first start is explored as it would be alone. The others race on paths, one after another, so that no
start changes the fate of those before it. One that falls behind only waits: it is given up when it cannot
reach a cost that a grid has confirmed, even with the error of its paths in its favour.
"""

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress

from fpsolver.arrays import Array
from fpsolver.control.history import Iterate, Unresolved
from fpsolver.control.scatter import promising_starts
from fpsolver.control.search import Candidate, Search
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.exits import differentiable
from fpsolver.status import Stop

# The race has this share of the time that is left. The rest is for the searches that go on from it.
RACE_SECONDS = 0.5
# A lap has so many steps, and aims at this relative tolerance. The paths themselves err by more.
_LAP, _LAP_RTOL, _MOST_LAPS = 8, 3e-3, 12
# Two controls lie in one valley if, at these shares of the way between them, the cost is under its chord.
_BETWEEN = (0.5, 0.25, 0.75)
# Paths cannot tell costs apart that differ by this share.
_SAME_COST = 0.02
# A fit to paths flatters an optimum, unless those paths are unlucky. It is doubted by so many standard errors.
_UNLUCKY = 2.0
# Without grids, so many paths choose among the optima.
_RANKING_PATHS = 8192


class Screening:
    """Races so many starts, which are known by their index. `kept` are those that an earlier race chose.

    starts:   those that there was time to choose
    reached:  where each stands, if it has a cost at all
    valleys:  for each start that stands for an optimum, itself and the others that came to it
    """

    def __init__(self, search: Search, count: int, kept: Mapping[int, Array]) -> None:
        self.starts = [search.iterates[0].control.ravel()]
        self.reached: dict[int, Candidate] = {}
        self.valleys: dict[int, list[int]] = {}
        self._search = search
        self._explorer = search.explorer
        self._laps: dict[int, int] = {}
        self._waiting: dict[int, float] = {}  # what each gained on its last lap
        self._tried: set[int] = set()
        self._seen: dict[tuple[int, int], Array] = {}
        with suppress(OverBudget):
            first = search.unmoved()
            with suppress(Unresolved):  # From a plateau, the others may yet get somewhere.
                self.reached[0] = first = search.explore(first)
                self.valleys[0] = [0]
            if first.stop is not Stop.RUNAWAY:
                self._race(self._line_up(first, count, kept))

    def _line_up(self, first: Candidate, count: int, kept: Mapping[int, Array]) -> list[int]:
        """Choose the other starts, and return those that have a cost."""
        lagrangian = first.optimiser.lagrangian
        seed = self._search.settings.seed
        others = promising_starts(self._explorer, self.starts[0], first.point, lagrangian, seed)
        for i, start in enumerate(itertools.islice(others, count - 1), 1):
            self.starts.append(kept.get(i, start))
            score = lagrangian.score(self._rough_goals(self.starts[i]))
            if math.isfinite(score.merit):
                self.reached[i] = Candidate.unfitted(self.starts[i], score, first.optimiser.afresh())
        return [i for i in self.reached if i]

    def _race(self, runners: list[int]) -> None:
        """Run them, unless the cost is convex towards each. One that is high up passes that test by chance."""
        if self.valleys and all(self._leads_down(i, 0) for i in runners):
            self.valleys[0] += runners
            return
        for i in runners:
            self._waiting[i] = math.inf
            self._run(i, min((self.reached[head].fitted for head in self.valleys), default=math.inf))

    def _run(self, i: int, mark: float) -> None:
        """Descend until the start has a valley, or would not pass the mark on another lap like its last."""
        while not self.reached[i].fitted - self._waiting[i] > mark:
            further = self._lap(i)
            if further:
                self._waiting[i] = abs(self.reached[i].fitted - further.fitted)
                self.reached[i] = further
            if not further or self._placed(i, further.stop is not Stop.STEPS or self._laps[i] == _MOST_LAPS):
                del self._waiting[i]
                return

    def _lap(self, i: int) -> Candidate | None:
        last = self.reached[i]
        self._laps[i] = self._laps.get(i, 0) + 1
        if not differentiable(self._search.system):
            return self._search.descend(last.point, last.optimiser)
        ending = self._explorer.fit(last.point, last.optimiser, self._laps[i] > 1, _LAP_RTOL, _LAP)
        return ending and Candidate.of(ending, ending.score, last.optimiser)

    def _placed(self, i: int, ended: bool) -> bool:
        """Put a start in the valley that it has reached, or in a new one if it `ended`; say if it has one."""
        for head, members in self.valleys.items():
            if self._leads_down(i, head):
                members.append(i)
                return True
        if ended:
            self.valleys[i] = [i]
            self._gather(i)
        return ended

    def _gather(self, i: int) -> None:
        """Join to a valley those that lead down to it."""
        for head in [head for head in self.valleys if head != i and self._leads_down(head, i)]:
            self.valleys[i] += self.valleys.pop(head)

    def _leads_down(self, i: int, head: int) -> bool:
        """Return whether a start is no better than another, with no hill between them.

        Their distance would not say: a valley may be long and flat.
        """
        upper = self.reached[i]
        lower = self.reached[head]

        def merit(share: float) -> float:
            between = (1 - share) * lower.point + share * upper.point
            return lower.optimiser.lagrangian.score(self._rough_goals(between)).merit

        if upper.merit < lower.merit == math.inf or upper.merit == -math.inf:
            return False  # Only the first meets the constraints, or its cost has no bound.
        low = merit(0)
        high = merit(1)
        slack = _SAME_COST * self._search.size(lower)
        return high > low - slack and all(merit(s) <= low + s * (high - low) + slack for s in _BETWEEN)

    def _rough_goals(self, point: Array) -> Array:
        """Return the explorer's, and keep them: the end of one chord is that of many."""
        key = self._explorer.steps, hash(point.tobytes())
        if key not in self._seen:
            self._seen[key] = self._explorer.rough_goals(point)
        return self._seen[key]

    def _luck(self, i: int) -> float:
        """Return by how much the paths may have overstated a start's cost."""
        candidate = self.reached[i]
        error = self._explorer.fitted_error(candidate.point, candidate.optimiser.lagrangian)
        return _UNLUCKY * error + _SAME_COST * self._search.size(candidate)

    def _ranked(self) -> list[int]:
        """Return the valleys from the best. The first start leads, unless another is clearly better."""
        head_start = _SAME_COST * self._search.size(self.reached[0]) if 0 in self.reached else 0.0
        return sorted(self.valleys, key=lambda i: self.reached[i].fitted - head_start * (i == 0))

    def leader(self) -> tuple[int, Candidate | None]:
        """Return the likeliest winner and its minimum. There is none if no start got off a plateau."""
        ranked = self._ranked() or [0]
        if self._search.settings.method == "sampling" and len(ranked) > 1:
            with suppress(OverBudget):
                ranked.sort(key=self._on_more_paths)
        explored = self._explored(ranked[0])
        if 0 not in self.reached and not (explored and explored.merit < self._search.iterates[0].total):
            return 0, None
        return ranked[0], explored

    def resumed(self) -> tuple[int, None]:
        """Return the start that a search which is under way most likely came from."""
        return next(iter(self._ranked()), 0), None

    def _on_more_paths(self, i: int) -> float:
        candidate = self.reached[i]
        if math.isinf(candidate.merit):
            return candidate.merit
        goals = self._explorer.goals(candidate.point, _RANKING_PATHS)
        merit = candidate.optimiser.lagrangian.score(goals).merit
        return math.inf if math.isnan(merit) else merit

    def _explored(self, i: int) -> Candidate | None:
        best = self.reached.get(i)
        if i and best and best.stop is not Stop.RUNAWAY:
            with suppress(OverBudget):
                best = self._search.descend(best.point, best.optimiser, _LAP_RTOL) or best
                self.reached[i] = best = self._search.past_saddles(best)
        return best

    def confirm(self, i: int, polished: Iterate) -> None:
        """Take note of where the polish of a start has ended. Paths make many dents around one optimum."""
        self._tried.add(i)
        if i in self.valleys and len(self.valleys) > 1:
            point = polished.control.ravel()
            self.reached[i] = self.reached[i]._replace(point=point, total=polished.total)
            with suppress(OverBudget):
                self._gather(i)

    def challenger(self, total: float) -> tuple[int, Candidate] | None:
        """Return another optimum, if paths say that it may beat a confirmed `total` and a rough grid agrees.

        Each is returned once at most.
        """
        bottomless = any(
            self.reached[head].stop is Stop.RUNAWAY for head in self._tried & self.valleys.keys()
        )
        if bottomless or 0 not in self.reached or self._search.settings.method == "sampling":
            return None
        with suppress(OverBudget):
            for i in list(self._waiting):
                self._run(i, total + self._luck(i))
            for i in self._ranked():
                if i in self._tried or self.reached[i].fitted - self._luck(i) > total:
                    continue
                self._tried.add(i)
                rival = self._explored(i)
                if rival and rival.stop is Stop.RUNAWAY:
                    return i, rival
                if rival and (rough := self._search.on_rough_grids(rival.point, rival.optimiser, total)):
                    self.reached[i] = rough
                    if rough.merit < total:
                        return i, rough
        return None

    def groups(self, finished: list[int]) -> list[list[int]]:
        """Return the starts of each optimum. Those that were `finished` lead, in the order of that list."""
        groups = [list(members) for members in self.valleys.values()]
        groups += [[i] for i in finished if not any(i in group for group in groups)]
        return [
            sorted(group, key=lambda i: finished.index(i) if i in finished else math.inf) for group in groups
        ]
