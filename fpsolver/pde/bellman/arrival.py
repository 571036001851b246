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
from scipy.sparse.linalg import factorized

from fpsolver.arrays import Array
from fpsolver.core.probes import Mean
from fpsolver.core.readings import COSTS, RUNNING, TOTAL, Reading, When
from fpsolver.pde.bellman.chain import Answer, Potential
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.ledger import Accounts, Ledger
from fpsolver.pde.bellman.outer import SETTLED
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.strides import WILD, Strides, hopeless

_DEGREE, _CELLS_PER_KNOT = 3, 4
# A price is not changed much for less mass than this on a node.
_FAINT = 2e-8
# A fit weighs each coefficient by itself with this share, or it would run wild where little mass is.
_LUMPED = 0.1
# The first step changes the terminal cost by about this share of the cost of a unit of control.
_FIRST_STEP = 0.5
# So many steps are remembered.
_MEMORY = 20
# An observed quantity may still change by so many times its range over so many steps.
_DRIFT_SAFETY, _WATCHED = 2.0, 5


def _splines(ticks: Ticks) -> Any:
    """Return the B-splines of an axis on its nodes, as the columns of a sparse matrix."""
    from scipy.interpolate import BSpline  # It is slow to import, and few problems need it.

    cells = len(ticks.nodes) - 1
    count = max(cells // _CELLS_PER_KNOT, _DEGREE + 1 if ticks.periodic else 1)
    knots = np.interp(np.linspace(0, cells, count + 1), np.arange(cells + 1), ticks.nodes)
    if not ticks.periodic:
        return BSpline.design_matrix(ticks.nodes, np.pad(knots, _DEGREE, "edge"), _DEGREE)
    turns, within = np.divmod(np.arange(-_DEGREE, count + _DEGREE + 1), count)
    unrolled = BSpline.design_matrix(ticks.distinct, knots[within] + turns * np.ptp(knots), _DEGREE)
    return unrolled @ sparse.csr_array(np.eye(count)[np.arange(count + _DEGREE) % count])


def _scores(axes: Sequence[Ticks], goal: Array) -> list[Array]:
    """Return the distance of each node from a target's mean over its spread, for each state on a line."""
    shares = goal.ravel()
    scores = []
    for ticks, x in zip(axes, np.meshgrid(*(ticks.distinct for ticks in axes), indexing="ij"), strict=True):
        if not ticks.periodic:
            apart = x.ravel() - shares @ x.ravel()
            scores.append(apart / max(math.sqrt(abs(shares @ apart**2)), ticks.widths.min()))
    return scores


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


def arriving(
    reading: Reading,
    accounts: Accounts,
    solve: Callable[[Ledger], Answer],
    allowed: Callable[[Array], Array],
    earlier: Potential | None,
) -> Callable[[Ledger], Answer]:
    """Return `solve` with the terminal cost added that meets a constraint `law == NAME`.

    Each call starts from the last one's, and the first from an `earlier` potential. Without one, a quadratic
    first brings the mean and the spread there, for a spline is local and would crawl to a far target.
    """
    target = accounts.on_lattice(reading.goal)
    scores = _scores(target.axes, target.goal(accounts.question.system.horizon))
    if earlier is None and scores:
        quadratics = np.column_stack([z**power for z in scores for power in (1, 2)])
        first = _Ascent(reading, accounts, solve, allowed, quadratics, None)
        earlier = first.solve(Pricing.first(accounts).prices).potentials.get(reading.path[1])
    splines = functools.reduce(sparse.kron, map(_splines, target.axes))
    return _Ascent(reading, accounts, solve, allowed, splines, earlier).solve


class _Ascent:
    """Maximises the dual over the columns of a `basis`. `allowed` gives the tolerances."""

    def __init__(
        self,
        reading: Reading,
        accounts: Accounts,
        solve: Callable[[Ledger], Answer],
        allowed: Callable[[Array], Array],
        basis: Any,
        earlier: Potential | None,
    ) -> None:
        self._question = question = accounts.question
        self._name = reading.path[1]
        self._lattice = accounts.lattice
        self._target = target = accounts.on_lattice(reading.goal)
        self._goal = target.goal(question.system.horizon)
        self._solve = solve
        self._allowed = allowed
        self._basis = basis = sparse.csr_array(basis)
        self._remoteness = sum((z**2 / 2 for z in _scores(target.axes, self._goal)), 0 * self._goal.ravel())
        self._steps: list[tuple[Array, Array]] = []
        self._scale = earlier.scale if earlier else _FIRST_STEP * question.unit_cost
        self._coefficients = np.zeros(basis.shape[1])
        if earlier:
            carried = target.on_held(self._lattice.resampled(earlier.lattice, earlier.values[None])).ravel()
            self._coefficients = factorized((basis.T @ basis).tocsc())(basis.T @ carried)

    def _terminal_cost(self, coefficients: Array) -> Array:
        """Return it on the nodes. Its mean under the target is zero, so that it lures no mass to an exit."""
        spline = (self._basis @ coefficients).reshape(self._goal.shape)
        return self._target.in_masses(spline, self._goal, np.ones(()))[0]

    def _visit(self, prices: Ledger, coefficients: Array) -> _Sounding:
        answer = self._solve(prices._replace(final=prices.final + self._terminal_cost(coefficients)))
        shares, _ = self._target.shares(answer.ledger.final[None])
        apart, mass = (shares - self._goal).ravel(), (np.abs(shares) + self._goal).ravel() / 2
        gradient = self._basis.T @ apart
        dual = prices.flat @ answer.ledger.flat + coefficients @ gradient
        return _Sounding(answer, coefficients, dual, gradient, apart, mass)

    def _step(self, here: _Sounding) -> Array:
        """Return the step of L-BFGS, by Nocedal's two loops."""
        overlaps = self._basis.T @ (self._basis * here.mass[:, None])
        sizes = overlaps.diagonal()
        fitted = factorized((overlaps + sparse.diags_array(_LUMPED * sizes + _FAINT)).tocsc())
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
        most = WILD * (self._scale + math.sqrt(sizes @ direction**2 / max(sizes.sum(), _FAINT)))
        return np.clip(direction, -most, most)

    def _left(self, here: _Sounding, step: Array, seen: Sequence[Array]) -> Array:
        """Return what each reading may still change by, given those that were `seen` on the way."""
        observed = self._question.observed
        left = np.zeros(len(here.answer.readings))
        # Mass that is missing far out has no price yet, and would be dear to bring there.
        remote = self._scale * abs(self._remoteness @ here.apart)
        left[COSTS] = abs(here.coefficients @ here.gradient) + abs(step @ here.gradient) + remote
        # The dual is flat at its top, and other readings are not. Their recent drift tells what is left.
        recent = np.array([here.answer.readings, *seen[-_WATCHED:]])[:, observed]
        drift = _DRIFT_SAFETY * np.ptp(np.nan_to_num(recent, posinf=0), axis=0)
        left[observed] = drift if len(seen) >= _WATCHED else np.inf
        return left + self._missed_means(here)

    def _missed_means(self, here: _Sounding) -> Array:
        """Return how the readings that are made of final means would change on the target itself."""
        question, law = self._question, here.answer.laws[-1]
        on_target = self._target.moved_onto(law, self._goal)
        changes = np.zeros(len(here.answer.readings))
        for reading, places in question.layout.places.items():
            probes = list(map(question.in_coordinates, reading.statistic.probes))
            observed = reading.path[0] == "observed" and reading.when is When.HORIZON
            if observed and probes and all(isinstance(each, Mean) for each in probes):
                features = self._lattice.features([each.feature for each in probes], question.system.horizon)
                values = [reading.statistic.value(features @ masses) for masses in (law, on_target)]
                changes[places[-1]] = abs(values[1] - values[0])
        return changes

    def solve(self, prices: Ledger) -> Answer:
        """Return the answer. Its cost is that of the dual, which allows for the miss to the first order."""
        here = self._visit(prices, self._coefficients)
        seen = [here.answer.readings]
        strides = Strides()
        while True:
            price = float(here.coefficients @ here.gradient)
            if hopeless(self._question, here.answer, price):
                here.answer.missed = float(np.abs(np.nan_to_num(here.apart, nan=1)).sum())
                return here.answer
            step, allowed = self._step(here), SETTLED * self._allowed(here.answer.readings)
            left = self._left(here, step, seen)
            if strides.done(left / allowed):
                break
            step *= strides.reach
            trial = self._visit(prices, here.coefficients + step)
            seen.append(here.answer.readings + (trial.answer.readings - here.answer.readings) / strides.reach)
            # The trapezoidal rule gives the gain, free of the noise in two costs.
            rises = float(step @ (here.gradient + trial.gradient)) >= 0
            if strides.took(rises and trial.dual > here.dual - allowed[TOTAL]):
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
        answer.unsettled += left
        answer.unsettled[COSTS] += self._scale * (here.apart @ (here.apart / (here.mass + _FAINT))) / 2
        return answer
