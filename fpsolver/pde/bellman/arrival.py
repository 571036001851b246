"""The best policy among those that end on a target, as in Schrödinger's bridge.

The multiplier of that constraint is a terminal cost. It maximises the concave dual, whose gradient is the
miss. Sinkhorn's iteration divides the miss by the mass, and here that preconditions L-BFGS.

The multiplier is a cubic spline with a knot on every few nodes. A chain answers a price that changes from
node to node with ripples, which no iteration settles. What the splines leave out is priced into the error.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import factorized

from fpsolver.arrays import Array
from fpsolver.core.readings import COSTS, RUNNING, TOTAL, Reading
from fpsolver.pde.bellman.chain import Answer, Potential
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.ledger import Accounts, Ledger
from fpsolver.pde.bellman.outer import SETTLED
from fpsolver.pde.bellman.strides import WILD, Strides, hopeless

_DEGREE, _CELLS_PER_KNOT = 3, 4
# A price is not changed much for less mass than this on a node.
_FAINT = 1e-8
# A fit weighs each coefficient by itself with this share, or it would run wild where little mass is.
_LUMPED = 0.05
# The first step changes the terminal cost by about this share of the cost of a unit of control.
_FIRST_STEP = 0.5
# So many steps are remembered.
_MEMORY = 20


def _splines(ticks: Ticks) -> Any:
    """Return the B-splines of an axis on its nodes, as the columns of a sparse matrix."""
    cells = len(ticks.nodes) - 1
    count = max(cells // _CELLS_PER_KNOT, _DEGREE + 1 if ticks.periodic else 1)
    knots = np.interp(np.linspace(0, cells, count + 1), np.arange(cells + 1), ticks.nodes)
    if not ticks.periodic:
        return BSpline.design_matrix(ticks.nodes, np.pad(knots, _DEGREE, "edge"), _DEGREE)
    turns, within = np.divmod(np.arange(-_DEGREE, count + _DEGREE + 1), count)
    unrolled = BSpline.design_matrix(ticks.distinct, knots[within] + turns * np.ptp(knots), _DEGREE)
    return unrolled @ sparse.csr_array(np.eye(count)[np.arange(count + _DEGREE) % count])


def _remoteness(axes: Sequence[Ticks], goal: Array) -> Array:
    """Return half the squared distance of each node from the mean of a target, in units of its spread."""
    shares = goal.reshape([len(ticks.distinct) for ticks in axes])
    total = np.zeros(shares.shape)
    for ticks, x in zip(axes, np.ix_(*(ticks.distinct for ticks in axes)), strict=True):
        squares = (x - (shares * x).sum()) ** 2
        total += 0 if ticks.periodic else squares / max((shares * squares).sum(), ticks.widths.min() ** 2)
    return total.ravel() / 2


class _Sounding(NamedTuple):
    """The `answer` to the spline of some `coefficients`, and the `dual` there, with its `gradient` in those.

    The shares of the nodes are `apart` from the target's, and the two have about that `mass`.
    """

    answer: Answer
    coefficients: Array
    dual: float
    gradient: Array
    apart: Array
    mass: Array


class Arrival:
    """Adds to the prices of `solve` the terminal cost that meets a constraint `law == NAME`.

    Each call starts from the last one's, and the first from an `earlier` potential. `allowed` gives the
    tolerances.
    """

    def __init__(
        self,
        reading: Reading,
        accounts: Accounts,
        solve: Callable[[Ledger], Answer],
        allowed: Callable[[Array], Array],
        earlier: Potential | None,
    ) -> None:
        self._question = question = accounts.question
        self._name = reading.path[1]
        self._lattice = accounts.lattice
        self._target = target = accounts.on_lattice(reading.goal)
        self._goal = target.goal(question.system.horizon)
        self._solve = solve
        self._allowed = allowed
        self._basis = sparse.csr_array(functools.reduce(sparse.kron, map(_splines, target.axes)))
        self._remoteness = _remoteness(target.axes, self._goal)
        self._steps: list[tuple[Array, Array]] = []
        self._scale = earlier.scale if earlier else _FIRST_STEP * question.unit_cost
        self._coefficients = np.zeros(self._basis.shape[1])
        if earlier:
            carried = target.on_held(self._lattice.resampled(earlier.lattice, earlier.values[None])).ravel()
            self._coefficients = self._fitting(np.ones_like(carried), 0)(self._basis.T @ carried)

    def _fitting(self, mass: Array, lumped: float) -> Callable[[Array], Array]:
        """Return the inverse of the overlaps of the splines under a mass."""
        basis = self._basis
        overlaps = basis.T @ (basis * mass[:, None]) + lumped * sparse.diags_array(basis.T @ mass)
        return factorized(overlaps.tocsc())

    def _terminal_cost(self, coefficients: Array) -> Array:
        """Return it on the nodes. Its mean under the target is zero, so that it lures no mass to an exit."""
        spline = (self._basis @ coefficients).reshape(self._goal.shape)
        return self._target.in_masses(spline, self._goal, np.ones(()))[0]

    def _visit(self, prices: Ledger, coefficients: Array) -> _Sounding:
        answer = self._solve(prices._replace(final=prices.final + self._terminal_cost(coefficients)))
        shares, _ = self._target.shares(answer.ledger.final[None])
        apart, mass = (shares - self._goal).ravel(), (np.abs(shares) + self._goal).ravel() / 2 + _FAINT
        gradient = self._basis.T @ apart
        dual = prices.flat @ answer.ledger.flat + coefficients @ gradient
        return _Sounding(answer, coefficients, dual, gradient, apart, mass)

    def _step(self, here: _Sounding) -> Array:
        """Return the step of L-BFGS, by Nocedal's two loops."""
        fitted = self._fitting(here.mass, _LUMPED)
        gradient, weights = here.gradient, []
        for step, fall in reversed(self._steps):
            weights.append(step @ gradient / (step @ fall))
            gradient = gradient - weights[-1] * fall
        for step, fall in self._steps[-1:]:
            self._scale = float(step @ fall / (fall @ fitted(fall)))
        direction = self._scale * fitted(gradient)
        for (step, fall), weight in zip(self._steps, reversed(weights), strict=True):
            direction += (weight - fall @ direction / (step @ fall)) * step
        # Where there is no mass, nothing would take back a wild step.
        most = WILD * (self._scale + math.sqrt(self._basis.T @ here.mass @ direction**2))
        return np.clip(direction, -most, most)

    def solve(self, prices: Ledger) -> Answer:
        """Return the answer. Its cost is that of the dual, which allows for the miss to the first order."""
        here = self._visit(prices, self._coefficients)
        strides = Strides()
        while True:
            price = float(here.coefficients @ here.gradient)
            if hopeless(self._question, here.answer, price):
                here.answer.missed = float(np.abs(np.nan_to_num(here.apart, nan=1)).sum())
                return here.answer
            step, allowed = self._step(here), SETTLED * self._allowed(here.answer.readings)[TOTAL]
            # Mass that is missing far out has no price yet, and would be dear to bring there.
            left = abs(price) + abs(step @ here.gradient) + self._scale * abs(self._remoteness @ here.apart)
            if strides.done(left / allowed):
                break
            step *= strides.reach
            trial = self._visit(prices, here.coefficients + step)
            # The trapezoidal rule gives the gain, free of the noise in two costs.
            rises = float(step @ (here.gradient + trial.gradient)) > 0
            if strides.took(rises and trial.dual > here.dual - allowed):
                if step @ (fall := here.gradient - trial.gradient) > 0:
                    self._steps = [*self._steps[1 - _MEMORY :], (step, fall)]
                here = trial
            elif strides.stumbling:
                self._steps = self._steps[-1:]
        answer, self._coefficients = here.answer, here.coefficients
        terminal_cost = self._terminal_cost(here.coefficients)
        answer.potentials[self._name] = Potential(self._lattice, terminal_cost, self._scale)
        answer.readings[[RUNNING, TOTAL]] += price
        answer.ledger.gains[-1, 0] += price
        answer.unsettled[COSTS] += left + self._scale * (here.apart @ (here.apart / here.mass)) / 2
        return answer
