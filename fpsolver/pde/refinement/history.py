"""The actions of a refinement, the criterion that it has, and the history of its solves.

A *level* is a solve on one grid of a geometry. The levels form a *ladder* of ever finer grids, and differ
mainly in their spacing, so that the changes between them show its error. Each other setting of a solve gets
its error from a *trial*: a level that is solved again with that setting relaxed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.analyses.solution import RANGE, Part, Solution, Source
from fpsolver.settings import MIN_POINTS
from fpsolver.status import Stop

# By the number of states: the ratio of the spacings of two levels. A level costs 2.4 to 3 times the last.
RATIOS = {1: 4 / 3, 2: 4 / 3, 3: 1.28, 4: 1.22}
# Settings that are relaxed together, by the parts of the error that they cause.
Relaxation = tuple[Part, ...]
STEPS: Relaxation = (Part(Source.TIME),)
# A trial has relieved the ends of a box if under this share of the mass is still displaced.
_RELIEVED = 0.1


@dataclass(frozen=True)
class Criterion:
    """`tolerances` gives the allowed error of each of some values, on grids with so many `axes`.

    With `points`, the finest level has just those, and only its box, its cap and its time steps may change.
    Without `tolerances`, the criterion is a law with so little negative mass that it can be drawn.
    Grids that are `reused` repay a probe of their axes at once. A free grid is refined to the `fineness`.
    """

    axes: int
    tolerances: Callable[[Array], Array] | None
    points: tuple[int, ...] | None = None
    reused: bool = False
    fineness: float = 0.0

    @property
    def ratio(self) -> float:
        return RATIOS[self.axes]

    @property
    def from_above(self) -> bool:
        """Whether fixed points are too few to have two levels under them, and so are judged from two
        above."""
        return bool(self.points and min(self.points) < MIN_POINTS * self.ratio**2 - 0.5)

    def excess(self, errors: Array, values: Array) -> Array:
        """Return each error over the tolerance of its value. An error that is not finite is huge."""
        assert self.tolerances is not None
        return np.nan_to_num(np.abs(errors) / self.tolerances(values), nan=1e300, posinf=1e300)


class Correction(NamedTuple):
    """A change of the geometry against one `part` of the error.

    The `amount` is the share of its axis by which an end moves out, or the factor by which the cap rises.
    """

    part: Part
    amount: float


@dataclass(frozen=True, eq=False)
class SolveLevel:
    """Correct the geometry, and solve one `rung` of the ladder. The levels from that rung up are dropped.

    `ladder` has the fineness of each axis on each rung: how many times finer it is than on the geometry's
    first grid. `time_factor` multiplies the number of time steps.
    """

    ladder: tuple[Array, ...]
    rung: int
    time_factor: float = 1.0
    corrections: tuple[Correction, ...] = ()

    @property
    def fineness(self) -> Array:
        return self.ladder[self.rung]


@dataclass(frozen=True)
class Relax:
    """Solve the level on one `rung` again, with some ends further out, a higher cap, or twice the steps."""

    rung: int
    settings: Relaxation


@dataclass(frozen=True)
class ProbeAxis:
    """Solve a grid that has the finest level's axes up to this one, and the other axes of the level
    before."""

    axis: int


Solve = SolveLevel | Relax | ProbeAxis
Action = Solve | Stop


class Comparison(NamedTuple):
    """A level, and the same level with some settings `relaxed`."""

    level: Solution
    relaxed: Solution

    @property
    def change(self) -> Array:
        """How far each value moved, or would have if its probes had moved the other way.

        A formula like (E(x) - 1)^2 stays as it was when its probe steps across its least point.
        """
        change = self.relaxed.values - self.level.values
        linear = np.zeros_like(change)
        if (before := self.level.tangent) and (after := self.relaxed.tangent):
            slopes = np.nan_to_num(before.slopes, posinf=0, neginf=0)
            linear[: len(slopes)] = slopes @ (after.probes - before.probes)
        return np.abs(linear) + np.abs(change - linear)

    @property
    def left_by_tail(self) -> Array:
        """The share of each error that a wider box leaves, if it relieves its ends as under a power's tail.

        The error is in proportion to the mass that is displaced, times the range of the quantity.
        """
        before, after = (sum(map(abs, each.displacements.values())) for each in self)
        with np.errstate(all="ignore"):
            left = after * self.relaxed.doubts[RANGE] / (before * self.level.doubts[RANGE])
        return np.where((left < 1) & (after < _RELIEVED * before), left, 0)


class AxisChanges(NamedTuple):
    """How much the `values` changed as each axis in turn was made finer, by so many `times`, at this
    `order`."""

    changes: Array
    times: Array
    values: Array
    order: int


@dataclass(frozen=True)
class History:
    """All of the solves so far that still bear on the next action.

    plan:          the last level that was tried
    levels:        those on the ladder, from the coarsest; none if the last was too coarse to give an answer
    trials:        the last of each, on this ladder; `superseded` has the one before it
    left_by_tail:  the most that any trial has shown. In a very wide box, round-off hides it
    probes:        the solves of a round of probes that is under way
    probed_at:     how many levels the ladder had when its `axis_changes` were measured
    wasted:        the work of the ladders that were given up
    hemmed_in:     whether the box has had to stay as it was, since the model has no value further out
    """

    plan: SolveLevel | None = None
    levels: tuple[Solution, ...] = ()
    trials: Mapping[Relaxation, Comparison] = field(default_factory=dict)
    superseded: Mapping[Relaxation, Comparison | None] = field(default_factory=dict)
    left_by_tail: Array | float = 0.0
    probes: tuple[Solution, ...] = ()
    axis_changes: AxisChanges | None = None
    probed_at: int = 0
    corrections: tuple[Correction, ...] = ()
    wasted: float = 0.0
    hemmed_in: bool = False

    def before(self, plan: SolveLevel) -> "History":
        """Return the history as a level finds it, without what that level replaces."""
        kept = replace(
            self, plan=plan, levels=self.levels[: plan.rung], corrections=self.corrections + plan.corrections
        )
        if plan.rung:
            return kept
        return replace(
            kept, trials={}, probed_at=0, wasted=self.wasted + sum(each.work for each in self.levels)
        )

    def after(self, action: Solve, solution: Solution) -> "History":
        """Return the history with one more solve."""
        history = self.before(action) if isinstance(action, SolveLevel) else self
        if isinstance(action, SolveLevel):
            return replace(history, levels=(*history.levels, solution))
        if isinstance(action, Relax):
            trial = Comparison(self.levels[action.rung], solution)
            superseded = {**self.superseded, action.settings: self.trials.get(action.settings)}
            left = np.maximum(self.left_by_tail, trial.left_by_tail * (action.settings != STEPS))
            trials = {**self.trials, action.settings: trial}
            return replace(self, trials=trials, superseded=superseded, left_by_tail=left)
        if len(probes := (*self.probes, solution)) < len(solution.grid.axes) - 1:
            return replace(self, probes=probes)
        assert self.plan is not None
        chain = np.array([each.values for each in (self.levels[-2], *probes, self.levels[-1])])
        times = self.plan.ladder[-1] / self.plan.ladder[-2]
        changes = AxisChanges(np.diff(chain, axis=0), times, chain[-1], solution.grid.scheme.order)
        return replace(self, probes=(), axis_changes=changes, probed_at=len(self.levels))
