"""The sizes of the cost, the controls and the constraints. A search has no other units than these."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.control.levers import Lever
from fpsolver.core.courses import MOST_MARKS_IN_WINDOW
from fpsolver.core.readings import FIRST_CONSTRAINT, RUNNING, TERMINAL
from fpsolver.core.system import System
from fpsolver.montecarlo.estimates import Sampled

# The decades within which the size of a control is sought, and the paths that it is tried on.
_DECADES, _PATHS = np.arange(-60.0, 61), 16
# Its decade is cut into so many parts, so many times over: to six digits.
_CUTS, _REFINEMENTS = 32, 4
# A cost that is near zero is measured against this share of its two parts, and this share of its size at the
# start.
_SHARE_OF_PARTS, _SHARE_OF_START = 1e-2, 1e-6
# A scatter counts up to so many times its mean. Through the logarithm of a tiny chance it has no limit.
_MOST_SCATTER = 1e3


@dataclass(frozen=True)
class Scales:
    """The size of the `cost`, of each of the `controls`, and of each of the `constraints`.

    A change of a control by its size, held over the whole horizon, matters about as much as the whole cost. A
    cost under `negligible` is as good as zero, by the user's atol and rtol. `effort` is the least that
    a size costs, which is under the whole where bounds keep it small.

    parameters:   the size of each free parameter
    stiffnesses:  for each linear control, the share of the cost that a steady ramp of one size takes
    """

    cost: float
    controls: Array
    constraints: Array
    negligible: float = math.inf
    effort: float = math.inf
    parameters: Array = field(default_factory=lambda: np.empty(0))
    stiffnesses: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, system: System, start: Sampled, times: Array, clouds: Array) -> "Scales":
        """Return the sizes from paths under the system's control: their estimates, and their `clouds`."""
        deviations = start.standard_errors * math.sqrt(start.paths)
        means, scatters = np.nan_to_num([start.values, deviations], posinf=0, neginf=0)
        scatters = np.minimum(scatters, np.where(means, _MOST_SCATTER * np.abs(means), np.inf))
        effects = _Effects(system, times, clouds)
        widths = system.controls.upper - system.controls.lower
        each = range(len(widths))

        by_motion = np.fmin([_least_change(partial(effects.motion, j)) for j in each], widths)
        by_motion = np.where(np.isfinite(by_motion) & (by_motion > 0), by_motion, 1.0)
        cost = max(abs(means[TERMINAL]), abs(means[RUNNING]), scatters[TERMINAL] / 4)
        # Where the start costs nothing, the cost is that of a control which moves the law by its own width.
        cost = (
            cost or max((float(effects.running(j, by_motion[j : j + 1])[0]) for j in each), default=0) or 1.0
        )
        by_cost = [_least_change(partial(effects.running, j), cost) for j in each]
        sizes = np.fmin(by_cost, np.where(widths > 0, widths, np.inf))
        # A control that costs nothing itself goes as far as the price of its slope lets it.
        slopes = range(len(widths), len(system.steering))
        by_slope = np.array([_least_change(partial(effects.running, j), cost) for j in slopes] or [np.inf])
        by_motion = np.fmax(by_motion, np.where(np.isfinite(by_slope), by_slope * system.horizon, 0))
        sizes = np.where(np.isfinite(sizes), sizes, by_motion)
        if ramps := system.controls.ramps:
            # Much of the work of moving a trap does not depend on its way, which may differ by its length.
            sizes = np.fmax(sizes, np.abs(ramps.end - ramps.start))
        efforts = [float(effects.running(j, sizes[j : j + 1])[0]) for j in each]

        places = system.layout().constraints
        bounds = np.array([limit.bound for limit in system.readings.limits])
        constraints = np.max([np.abs(means[places] - bounds), np.abs(bounds), scatters[places]], axis=0)
        # The marks in one window of a peak move together, so they share the penalty of one constraint.
        constraints *= [
            math.sqrt(MOST_MARKS_IN_WINDOW) if each.whole else 1 for each in system.readings.constrained
        ]
        effort = min((effort for effort in efforts if effort > 0), default=math.inf)
        prices = np.array([effects.price_of(slope) for slope in system.controls.slopes])
        stiffnesses = prices * sizes[: len(prices)] ** 2 / (system.horizon * cost)
        constraints = np.where(constraints > 0, constraints, 1.0)
        return cls(cost, sizes, constraints, effort=effort, stiffnesses=stiffnesses)

    def with_parameters(
        self, goals_at: Callable[[Array], Array | None], start: Array, bounds: Sequence[tuple[float, float]]
    ) -> "Scales":
        """Return the scales with the sizes of the free parameters, which are the last entries of a point.

        The cost is at least what it takes to move the constraints by them, or it could not hold them back.
        """
        first = len(start) - len(bounds)
        levers = [Lever(goals_at, start, i, *own) for i, own in enumerate(bounds, first)]
        of_constraints = np.append([np.inf] * FIRST_CONSTRAINT, self.constraints)
        of_costs = np.where(np.isinf(of_constraints), 1, np.inf)
        prices = [lever.effect(reach, of_costs) for lever in levers if (reach := lever.size(of_constraints))]
        cost = max([self.cost, *filter(math.isfinite, prices)])
        goals = np.append([cost] * FIRST_CONSTRAINT, self.constraints)
        sizes = np.array([lever.size(goals) or lever.fallback for lever in levers])
        return replace(self, cost=cost, parameters=sizes, stiffnesses=self.stiffnesses * self.cost / cost)

    def least_curvature(self, total: float, terminal: float) -> float:
        """Return the curvature in sizes to expect near some cost. A dear start says nothing of it."""
        return 2 * min(self.cost, max(self.effort, self.of_cost(total, terminal)))

    def of_cost(self, total: float, terminal: float) -> float:
        """Return what a relative tolerance on a cost refers to. That is the total, unless it is near zero."""
        return max(
            abs(total),
            _SHARE_OF_PARTS * (abs(terminal) + abs(total - terminal)),
            min(_SHARE_OF_START * self.cost, self.negligible),
        )


class _Effects:
    """What each of some changes of the control j does at once, on a few of the paths."""

    def __init__(self, system: System, times: Array, clouds: Array) -> None:
        self._system = system
        self._t = times[:, None]
        self._x = clouds[..., :_PATHS].swapaxes(0, 1)
        self._u = system.inputs[0].at(self._t)
        self._widths = np.minimum(np.ptp(clouds, axis=(0, 2)), [state.length for state in system.states]) / 4

    def _changes(self, expressions: list[Expr], j: int, changes: Array) -> Array:
        """Return the mean size of the change of each expression, up or down: shape (expressions, changes)."""
        shifts = np.multiply.outer([1, -1], np.append(0, changes))[..., None, None]
        u = [row + shifts * (k == j) for k, row in enumerate(self._u)]
        changed = self._system.evaluate(expressions, self._t, self._x, u)
        return np.fmax(*np.abs(changed[:, :, 1:] - changed[:, :, :1]).mean(axis=(-1, -2)).swapaxes(0, 1))

    def running(self, j: int, changes: Array) -> Array:
        """Return how much they change the running cost."""
        running = self._system.readings.running
        return self._changes([running.effort, running.alive], j, changes).sum(axis=0) * self._system.horizon

    def price_of(self, slope: Symbol) -> float:
        """Return the least factor of a slope's square in the running cost, over time."""
        running = self._system.readings.running
        bends = self._system.evaluate([(running.effort + running.alive).diff(slope, 2)], self._t, self._x)
        return float(np.nan_to_num(bends[0].mean(axis=-1).min(), posinf=0).clip(0)) / 2

    def motion(self, j: int, changes: Array) -> Array:
        """Return by how many of its widths they move or spread the law, in the state that they act on
        most."""
        system = self._system
        terms = [(f, i, system.horizon) for i, f in enumerate(system.drift)]
        terms += [(g, i, math.sqrt(system.horizon)) for (i, _), g in system.diffusion.entries.items()]
        steered = [
            (e, i, time) for e, i, time in terms if e.has(system.controls.symbols[j]) and self._widths[i] > 0
        ]
        weights = np.array([time / self._widths[i] for _, i, time in steered])
        moved = self._changes([e for e, _, _ in steered], j, changes) * weights[:, None]
        return moved.max(axis=0, initial=0)


def _least_change(effect: Callable[[Array], Array], wanted: float = 1.0) -> float:
    """Return the least change that has the wanted effect. It is infinite if there is none."""
    reached = np.flatnonzero(effect(10**_DECADES) >= wanted)
    if not reached.size or not reached[0]:
        return math.inf
    low, high = _DECADES[reached[0] - 1 : reached[0] + 1]
    for _ in range(_REFINEMENTS):
        finer = np.linspace(low, high, _CUTS + 1)
        first = max(int(np.argmax(np.append(effect(10 ** finer[:-1]) >= wanted, True))), 1)
        low, high = finer[first - 1 : first + 1]
    return float(10**high)
