"""The Hamilton-Jacobi-Bellman equation, p_t + min H = 0, and the error of what follows from its policy.

Going back in time, each slice takes the policy that is best for p at its middle, and then carries p across by
the linear equation of that policy. The law is then carried forward under it, which gives the cost of an
actual policy, with every other quantity and the error of the box.
"""

import math

import numpy as np
import sympy

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.policy import Policy
from fpsolver.errors import TooCoarse
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.pde.accuracy.outcome import Outcome, Part, Source
from fpsolver.pde.accuracy.refinement import Refiner, Target
from fpsolver.pde.analyses.hamiltonian import Minimiser
from fpsolver.pde.feedback.closed_loop import SLICE_ORDER, ClosedLoop, part_of
from fpsolver.pde.geometry.candidates import Geometry, fixed_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator

FEEDBACK_STATES = 3
# For a variance, the centre is sought until the cost changes by less than this share of the tolerance.
_CENTRE_SHARE, _MOST_CENTRES = 1e-3, 30
# A curvature under this share of the largest is round-off.
_FLAT = 1e-9
# Along an axis without noise p has kinks, and a policy that is held while they move many cells turns
# unstable: on the theta model at 4 to 8 cells. So it is renewed after this many.
_MOST_CELLS_HELD = 2.0
# Ripples may take p this share of its range under the least that it can truly be. Beyond that the policy is
# steering into them, and they grow without bound.
_DEEPEST_RIPPLE = 0.5


def require_supported(problem: Problem, *, solving: bool = False, stationary: bool = False) -> None:
    refused = {
        f"more than {FEEDBACK_STATES} states": len(problem.states) > FEEDBACK_STATES,
        "stationary": stationary,
        "walls that move": any(state.moving for state in problem.states),
        "[constraints]": solving and bool(problem.constraints),
        "a terminal cost that is neither linear in the law nor a sum of variances": solving
        and not _concave(problem),
    }
    for what in (what for what, present in refused.items() if present):
        raise problem.refusal(f"feedback is not supported with {what}; change that, or do without feedback")


def _concave(problem: Problem) -> bool:
    """Whether the terminal cost is the least of its tangents, as a variance is the least of E (X - c)^2."""
    terminal = problem.terminal
    if terminal.linear:
        return True
    hessian = sympy.hessian(terminal.formula, terminal.moments)
    points = np.random.default_rng(0).normal(size=(len(terminal.moments), 2))
    here, there = values(list(hessian), terminal.moments, *points).T.reshape(2, *hessian.shape)
    size = _FLAT * np.abs(here).max()
    return bool(np.abs(here - there).max() <= size and np.linalg.eigvalsh(here)[-1] <= size)


class UnderPolicy(Refiner):
    """For a problem `with_feedback`. The open-loop `control` only stands for typical values."""

    slice_order = SLICE_ORDER

    def __init__(
        self, problem: Problem, policy: Policy | None, control: Array, target: Target, budget: Budget
    ) -> None:
        super().__init__(problem, control.mean(axis=0, keepdims=True), target, budget)
        self.policy = policy

    def candidates(self) -> list[Geometry]:
        assert self.policy is not None
        feedback = tuple(self.policy[name] for name in self.policy.names)
        return [
            fixed_geometry(
                self.problem, self.control, self.target.scheme, self.target.rtol, feedback=feedback
            )
        ]

    def propagator(self, grid: Grid, intervals: int, stops: Array) -> ClosedLoop:
        loop, policy = ClosedLoop(self.problem, grid, intervals, self.budget, stops), self.policy
        if policy:
            loop.steer(lambda number: policy(loop.middles[number], *grid.nodes))
        return loop


class Bellman(UnderPolicy):
    """Each grid gets its own best policy. `sizes` are the changes of each control that matter to the cost.

    The `policy` that it is given before it runs only places the box.
    """

    def __init__(
        self, problem: Problem, sizes: Array, control: Array, target: Target, budget: Budget
    ) -> None:
        super().__init__(problem, None, control, target, budget)
        self.sizes = sizes
        self._weights: Array | None = None

    def outcome(self, propagator: Propagator) -> Outcome:
        assert isinstance(propagator, ClosedLoop)
        terminal, grid = self.problem.terminal, propagator.grid
        minimiser = Minimiser(self.problem, grid, self.sizes)
        if self._weights is None:
            self._weights = terminal.gradient(propagator.means(terminal, propagator.initial()))
        tried: list[Array] = []
        residuals: list[Array] = []
        totals: Array = np.zeros(self.quantities.size)
        for _ in range(_MOST_CENTRES):
            controls = self._backward(
                propagator, minimiser, propagator.weighted_features(terminal, self._weights)
            )
            outcome = super().outcome(propagator)
            change, totals = np.abs(outcome.values - totals), outcome.values
            residuals.append(terminal.gradient(outcome.means) - self._weights)
            if terminal.linear or (tried and (change <= _CENTRE_SHARE * self.tolerances(totals)).all()):
                break
            tried.append(self._weights)
            self._weights = _anderson(np.array(tried), np.array(residuals))
        outcome.floors |= {} if terminal.linear else {Part(Source.SETTLING): change}
        outcome.policy = _policy(propagator, controls)
        return outcome

    def _backward(self, loop: ClosedLoop, minimiser: Minimiser, p: Array) -> Array:
        """Steers the loop by the mean over each slice of the best policy, and returns that: shape (controls,
        slices, *shape)."""
        grid, stepper, slices = loop.grid, loop.stepper, loop.slices()
        shape = (len(minimiser.resting), len(slices), *grid.shape)
        self.budget.hold(stepper.stored_numbers + 3 * math.prod(shape))
        controls, rate = np.zeros(shape), np.zeros(grid.shape)
        u = np.multiply.outer(minimiser.resting, np.ones(grid.shape))
        u = minimiser(self.problem.horizon, grid.inner(p), u)
        loop.steer(lambda _: u)
        stepper.load(slices[-1][-1])
        least, extent = grid.inner(p).min(), np.ptp(grid.inner(p))
        for number, pieces in reversed(list(enumerate(slices))):
            left = whole = loop.edges[number + 1] - loop.edges[number]
            while left:
                self.budget.spend(minimiser.work)
                speed, later = stepper.noiseless_speed, grid.inner(p).copy()
                length = left / max(np.ceil(left * speed / _MOST_CELLS_HELD), 1)
                t, left = loop.edges[number] + left - length / 2, left - length
                # Extrapolating p to the middle would overshoot at a kink.
                u = minimiser(t, later if speed else later + rate * length / 2, u)
                stepper.backward(part_of(pieces, left, left + length), p, stepper.weights(np.ones(1)))
                rate = (grid.inner(p) - later) / length
                controls[:, number] += length / whole * u
                if speed and not self.problem.absorbing_walls and self.problem.killing == 0:
                    # The maximum principle: the least p changes no less than the least running cost.
                    least += length * minimiser.least_running_cost(t, u)
                    extent = max(extent, grid.inner(p).max() - least)
                    if not grid.inner(p).min() >= least - _DEEPEST_RIPPLE * extent:
                        raise TooCoarse
        loop.steer(lambda number: controls[:, number])
        return controls


def _anderson(tried: Array, residuals: Array) -> Array:
    """The next guess at a fixed point: the mix of those so far whose residual is least, moved on by that
    residual."""
    tried, residuals = tried[-1 - tried.shape[1] :], residuals[-1 - tried.shape[1] :]
    mix = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-6)[0]
    return tried[-1] + residuals[-1] - mix @ np.diff(tried + residuals, axis=0)


def _policy(loop: ClosedLoop, controls: Array) -> Policy:
    problem, axes = loop.problem, {}
    for i, axis in enumerate(loop.grid.axes):
        axes[axis.name] = np.append(axis.nodes, [axis.upper] * axis.periodic)
        controls = controls.take(range(axis.points + 1), 2 + i, mode="wrap") if axis.periodic else controls
    periodic = tuple(axis.periodic for axis in loop.grid.axes)
    return Policy(problem.controls.names, problem.horizon, loop.middles, axes, periodic, controls)
