"""Which optima several starts lead to, and which of those deserve the last digits.

The first start is explored as it would be alone. The others race on paths, where the slow and poor drop out.
"""

import math
from contextlib import suppress

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.history import Unresolved
from fpsolver.control.search import SCREENING_RTOL, Candidate, Search
from fpsolver.core.readings import TOTAL
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.exits import differentiable
from fpsolver.status import Stop

# Each lap has so many steps, and is run by up to this share of the starts: the best that have neither ended
# nor come into the valley of a better one. Eight starts then cost less than twice one.
_LAPS = ((12, 1.0), (24, 0.5), (48, 0.25))
# A lap aims at this relative tolerance. The paths themselves err by more.
_LAP_RTOL = 3e-3
# Where paths have no gradient, only this share of the starts descends, on rough grids: those that cost least.
_SHARE_ON_GRIDS = 0.25
# Two controls lie in one valley if, at these shares of the way between them, the cost is under its chord.
_BETWEEN = (0.5, 0.25, 0.75)
# Paths cannot tell costs apart that differ by this share.
_SAME_COST = 0.02
# So many paths rank the optima.
_RANKING_PATHS = 8192


class Screening:
    """The starts are known by their index. `reached` has where each stopped, if it descended at all.

    `valleys` has, for each start that stands for an optimum, itself and the others that came to it.
    """

    def __init__(self, search: Search, starts: list[Array]) -> None:
        self.reached: dict[int, Candidate] = {}
        self.valleys: dict[int, list[int]] = {}
        self._search = search
        self._explorer = search.explorer
        self._starts = starts
        with suppress(OverBudget):
            with suppress(Unresolved):
                self.reached[0] = search.explore(starts[0])
                self.valleys[0] = [0]
            if differentiable(search.system):
                self._race()
            else:
                self._descend_on_grids()
        self._merits = {i: self.reached[i].merit for i in self.valleys}
        with suppress(OverBudget):
            self._merits = {i: self._ranked_by(i) for i in self.valleys}

    def _race(self) -> None:
        running = list(range(1, len(self._starts)))
        for lap, (most_steps, share) in enumerate(_LAPS, 1):
            running = running[: math.ceil(share * len(self._starts))]
            for i in running:
                self._run_lap(i, most_steps)
            ranked = sorted(self.reached.keys() & running, key=lambda i: (self.reached[i].merit, i))
            ended = {i for i in ranked if lap == len(_LAPS) or self.reached[i].stop is not Stop.STEPS}
            running = [i for i in ranked if not self._placed(i, i in ended)]

    def _run_lap(self, i: int, most_steps: int) -> None:
        explorer = self._explorer
        last = self.reached.get(i)
        optimiser = last.optimiser if last else explorer.new_optimiser()
        if ending := explorer.fit(
            last.point if last else self._starts[i], optimiser, bool(last), _LAP_RTOL, most_steps
        ):
            self.reached[i] = Candidate.of(
                ending, optimiser.lagrangian.score(explorer.rough_goals(ending.point)), optimiser
            )

    def _descend_on_grids(self) -> None:
        def cost(i: int) -> float:
            return float(np.nan_to_num(self._explorer.score(self._starts[i]).values[TOTAL], nan=math.inf))

        others = sorted(range(1, len(self._starts)), key=cost)
        for i in others[: math.ceil(_SHARE_ON_GRIDS * len(self._starts))]:
            if candidate := self._search.descend(self._starts[i]):
                self.reached[i] = candidate
                self._placed(i, True)

    def _placed(self, i: int, ended: bool) -> bool:
        """Put a start in the valley that it has reached, or in a new one if it `ended`; say if it has one."""
        for head, members in self.valleys.items():
            if self._leads_down(i, head):
                members.append(i)
                return True
        if ended:
            taken = [head for head in self.valleys if self._leads_down(head, i)]
            self.valleys[i] = [i, *(member for head in taken for member in self.valleys.pop(head))]
        return ended

    def _leads_down(self, i: int, head: int) -> bool:
        """Return whether a start is no better than another, with no hill between them.

        Their distance would not say: a valley may be long and flat.
        """
        upper = self.reached[i]
        lower = self.reached[head]

        def merit(share: float) -> float:
            between = lower.point + share * (upper.point - lower.point)
            return lower.optimiser.lagrangian.score(self._explorer.rough_goals(between)).merit

        if upper.merit < lower.merit == math.inf:  # Only the first meets the constraints.
            return False
        low = merit(0)
        high = merit(1)
        slack = _SAME_COST * self._search.size(lower)
        return high > low - slack and all(merit(s) <= low + s * (high - low) + slack for s in _BETWEEN)

    def _ranked_by(self, i: int) -> float:
        candidate = self.reached[i]
        if len(self.valleys) == 1 or math.isinf(candidate.merit) or not differentiable(self._search.system):
            return candidate.merit
        merit = candidate.optimiser.lagrangian.score(
            self._explorer.goals(candidate.point, _RANKING_PATHS)
        ).merit
        return math.inf if math.isnan(merit) else merit

    def _ranked(self) -> list[int]:
        """Return the valleys from the best. The first start leads, unless another is clearly better."""
        head_start = _SAME_COST * self._search.size(self.reached[0]) if 0 in self.reached else 0.0
        return sorted(self.valleys, key=lambda i: self._merits[i] - head_start * (i == 0))

    @property
    def leader(self) -> int:
        return next(iter(self._ranked()), 0)

    def explored(self, i: int) -> Candidate | None:
        """Return the minimum from a start, ready to polish.

        There is none after a plateau, or a cost with no bound. A whole search must then say so.
        """
        if i == 0 or 0 not in self.reached:
            return self.reached.get(0)
        with suppress(OverBudget, Unresolved):
            closer = self._search.descend(self.reached[i].point, self.reached[i].optimiser, _LAP_RTOL)
            return self._search.past_saddles(closer or self.reached[i])
        return None

    def challenger(self, total: float) -> tuple[int, Candidate] | None:
        """Return another optimum, if paths say that it may beat the leader's `total` and a rough grid agrees.

        That of the first start has precedence. It was fitted closely to its paths, so its score hides more.
        """

        def may_win(i: int) -> bool:
            hope = self._merits[i] - _SAME_COST * self._search.size(self.reached[i])
            return min(hope, self.reached[i].fitted if i == 0 else hope) < total

        rivals = list(filter(may_win, self._ranked()[1:]))
        if rivals and (rival := self.explored(i := 0 if 0 in rivals else rivals[0])):
            with suppress(OverBudget):
                polished = self._search.on_rough_grids(rival.point, rival.optimiser)
                if polished and polished.merit < total - SCREENING_RTOL * self._search.size(polished):
                    return i, polished
        return None
