"""The sizes of the cost, the controls and the constraints, from the problem itself.
A search has no other units."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import RUNNING, TERMINAL, Quantities
from fpsolver.montecarlo.estimates import Sampled

# The decades within which the size of a control is sought, and the paths that it is tried on.
_DECADES, _PATHS = np.arange(-60.0, 61), 16
# Its decade is cut into so many parts, so many times over: to six digits.
_CUTS, _REFINEMENTS = 32, 4
# A cost that is near zero is measured against this share of its two parts, and this share of its size at the
# start.
_SHARE_OF_PARTS, _SHARE_OF_START = 1e-2, 1e-6


@dataclass(frozen=True)
class Scales:
    """A change of a control by its size, held over the whole horizon, matters about as much as the whole
    `cost`."""

    cost: float
    controls: Array
    constraints: Array
    negligible: float = math.inf  # a cost that atol and rtol say is as good as zero

    @classmethod
    def of(cls, problem: Problem, control: Array, start: Sampled, times: Array, clouds: Array) -> "Scales":
        """From paths under the starting control: their means, and their states (times, states, paths)."""
        means, scatters = np.nan_to_num(
            [start.values, start.standard_errors * math.sqrt(start.paths)], posinf=0, neginf=0
        )
        cost, trial = (
            max(abs(means[TERMINAL]), abs(means[RUNNING]), scatters[TERMINAL] / 4),
            _Trial(problem, control, times, clouds),
        )
        by_motion = np.array([trial.size(j, trial.motion) for j in range(control.shape[1])])
        by_motion = np.fmin(by_motion, problem.controls.upper - problem.controls.lower)
        by_motion = np.where(np.isfinite(by_motion) & (by_motion > 0), by_motion, 1.0)
        # Where the start costs nothing, the cost is that of a control which moves the law by its own width.
        cost = cost or max(float(trial.running(j, size[None])[0]) for j, size in enumerate(by_motion)) or 1.0
        by_cost = np.array(
            [trial.size(j, lambda j, change: trial.running(j, change) / cost) for j in range(len(by_motion))]
        )
        widths = problem.controls.upper - problem.controls.lower
        sizes = np.fmin(by_cost, np.where(widths > 0, widths, np.inf))
        places, bounds = (
            Quantities(problem).constraints,
            np.array([c.bound for c in problem.constraints.values()]),
        )
        lefts = np.max([np.abs(means[places] - bounds), np.abs(bounds), scatters[places]], axis=0)
        return cls(cost, np.where(np.isfinite(sizes), sizes, by_motion), np.where(lefts > 0, lefts, 1.0))

    def of_cost(self, total: float, terminal: float) -> float:
        """What a relative tolerance on a cost refers to."""
        return max(
            abs(total),
            _SHARE_OF_PARTS * (abs(terminal) + abs(total - terminal)),
            min(_SHARE_OF_START * self.cost, self.negligible),
        )


class _Trial:
    """What a change of one control does at once, on a few of the paths."""

    def __init__(self, problem: Problem, control: Array, times: Array, clouds: Array) -> None:
        self.problem, self._t = problem, times[:, None]
        self._x = [
            s.wrapped(row[:, :_PATHS]) for s, row in zip(problem.states, clouds.swapaxes(0, 1), strict=True)
        ]
        self._u = control[np.minimum(times / problem.horizon * len(control), len(control) - 1).astype(int)].T[
            ..., None
        ]
        self._widths = np.minimum(
            np.ptp(clouds, axis=(0, 2)) / 4, [state.length / 4 for state in problem.states]
        )

    def _changes(self, expressions: list[Expr], j: int, changes: Array) -> Array:
        """The mean size of the change of each expression, up or down: shape (expressions, changes)."""
        shifts = np.multiply.outer([1, -1], np.append(0, changes))[..., None, None]
        u = [row + shifts * (k == j) for k, row in enumerate(self._u)]
        changed = values(expressions, self.problem.variables, self._t, *self._x, *u)
        return np.fmax(*np.abs(changed[:, :, 1:] - changed[:, :, :1]).mean(axis=(-1, -2)).swapaxes(0, 1))

    def running(self, j: int, changes: Array) -> Array:
        return self._changes(list(self.problem.running), j, changes).sum(axis=0) * self.problem.horizon

    def motion(self, j: int, changes: Array) -> Array:
        """How many of its widths it would move or spread the law by, in the state that it acts on most."""
        problem, symbol = self.problem, self.problem.controls.symbols[j]
        terms = [(f, i, problem.horizon) for i, f in enumerate(problem.drift)]
        terms += [(g, i, math.sqrt(problem.horizon)) for (i, _), g in problem.noise_entries.items()]
        steered = [
            (e, time / self._widths[i]) for e, i, time in terms if e.has(symbol) and self._widths[i] > 0
        ]
        moved = (
            self._changes([e for e, _ in steered], j, changes) * np.array([w for _, w in steered])[:, None]
        )
        return moved.max(axis=0, initial=0)

    def size(self, j: int, effect: Callable[[int, Array], Array]) -> float:
        """The least change that has an effect of one; infinite if there is none."""
        reached = np.flatnonzero(effect(j, 10**_DECADES) >= 1)
        if not reached.size or not reached[0]:
            return math.inf
        low, high = _DECADES[reached[0] - 1], _DECADES[reached[0]]
        for _ in range(_REFINEMENTS):
            finer = np.linspace(low, high, _CUTS + 1)
            first = max(int(np.argmax(np.append(effect(j, 10 ** finer[:-1]) >= 1, True))), 1)
            low, high = finer[first - 1], finer[first]
        return float(10**high)
