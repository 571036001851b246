"""The Hamilton-Jacobi-Bellman equation, p_t + min H = 0, and the error of what follows from its policy.

Going back in time, each slice takes the policy that is best for p at its middle, and then carries p across by
the linear equation of that policy. The law is then carried forward under it, which gives the cost of an
actual policy, with every other quantity and the error of the box.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy

from fpsolver.arrays import Array
from fpsolver.core.inputs import Held
from fpsolver.core.policy import Policy
from fpsolver.core.probes import Statistic
from fpsolver.core.system import System
from fpsolver.errors import TooCoarse
from fpsolver.expressions.numeric import values
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.hamiltonian import Minimiser
from fpsolver.pde.analyses.solution import Part, Solution, Source
from fpsolver.pde.analyses.under_policy import UnderPolicy, refuse_feedback_with
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.schedule import Schedule

# For a variance, the centre is sought until the cost changes by less than this share of the tolerance.
_CENTRE_SHARE, _MOST_CENTRES = 1e-3, 30
# A curvature under this share of the largest is round-off.
_FLAT = 1e-9
# Along an axis without noise p has kinks, and a policy that is held while they move many cells turns
# unstable: on the theta model at 4 to 8 cells. So it is renewed after this many.
_MOST_CELLS_HELD = 2.0
# Oscillations of the scheme may take p this share of its range under the least that it can truly be. Beyond
# that the policy is steering into them, and they grow without bound.
_DEEPEST_UNDERSHOOT = 0.5


def require_solvable(system: System) -> None:
    """Refuse a system whose best policy cannot be found."""
    nonlinear = "a terminal cost that is neither linear in the law nor a sum of variances"
    refuse_feedback_with(
        system,
        {"[constraints]": bool(system.readings.limits), nonlinear: not _concave(system.readings.terminal)},
    )


def _concave(terminal: Statistic) -> bool:
    """Return whether a cost is the least of its tangents, as a variance is the least of E (X - c)^2
    over c."""
    if terminal.linear:
        return True
    hessian = sympy.hessian(terminal.formula, terminal.arguments)
    points = np.random.default_rng(0).normal(size=(len(terminal.arguments), 2))
    here, there = values(list(hessian), terminal.arguments, *points).T.reshape(2, *hessian.shape)
    size = _FLAT * np.abs(here).max()
    return bool(np.abs(here - there).max() <= size and np.linalg.eigvalsh(here)[-1] <= size)


class Bellman(UnderPolicy):
    """Finds the best policy on each grid. `sizes` are the changes of each control that matter to the cost.

    Its own `policy` only places the box. At first that is the system's control, as a constant.
    """

    def __init__(self, system: System, sizes: Array, target: Target) -> None:
        controls = system.controls
        constant = np.multiply.outer(
            system.control_history.mean(axis=0), np.ones((2,) * (1 + len(system.states)))
        )
        axes = {state.name: np.arange(2.0) for state in system.states}
        super().__init__(
            system,
            Policy(controls.names, system.horizon, np.arange(2.0), axes, (False,) * len(axes), constant),
            target,
        )
        self.sizes = sizes
        self._weights: Array | None = None

    def read(self, propagator: Propagator) -> Solution:
        """Solve backward for a cost that is linear in the law, and carry the law forward under that policy.

        A variance is replaced by its tangent, E (X - c)^2, whose `_weights` are iterated to a fixed point.
        """
        terminal = self.system.readings.terminal
        minimiser = Minimiser(self.system, propagator.grid, self.sizes)
        if self._weights is None:
            self._weights = terminal.gradient(propagator.measure(terminal.probes, propagator.initial()))
        tried: list[Array] = []
        residuals: list[Array] = []
        last: Array = np.zeros(self.layout.size)
        for _ in range(_MOST_CENTRES):
            policy = self._backward(
                propagator, minimiser, propagator.influence(terminal.probes, self._weights)
            )
            solution, mu = self.read_with_masses(propagator)
            change = np.abs(solution.values - last)
            last = solution.values
            residuals.append(terminal.gradient(propagator.measure(terminal.probes, mu)) - self._weights)
            if terminal.linear or (tried and (change <= _CENTRE_SHARE * self.tolerances(last)).all()):
                break
            tried.append(self._weights)
            self._weights = _anderson(np.array(tried), np.array(residuals))
        if not terminal.linear:
            solution.floors[Part(Source.SETTLING)] = change
        solution.policy = policy
        return solution

    def _backward(self, propagator: Propagator, minimiser: Minimiser, p: Array) -> Policy:
        """Return the mean over each slice of the best controls, and put the propagator's schedule under
        it."""
        system, grid, stepper, schedule = (
            self.system,
            propagator.grid,
            propagator.stepper,
            propagator.schedule,
        )
        held = schedule.inputs[0]
        assert isinstance(held, Held)
        slices = schedule.split(held.breaks)
        shape = (len(held.symbols), len(slices), *grid.shape)
        propagator.budget.hold(stepper.stored_numbers + 3 * math.prod(shape))
        controls = np.zeros(shape)

        def under(pieces: Schedule, on_nodes: Callable[[int, float], Array]) -> Schedule:
            functions = tuple(lambda t, *_, j=j: on_nodes(j, t) for j in range(len(controls)))
            return replace(pieces, inputs=pieces.inputs.replaced(replace(held, functions=functions)))

        u = minimiser(
            system.horizon, grid.inner(p), np.multiply.outer(minimiser.resting, np.ones(grid.shape))
        )

        def latest(j: int, _: float) -> Array:
            return u[j]

        stepper.load(under(schedule[-1:], latest))
        rate = np.zeros(grid.shape)
        least = grid.inner(p).min()
        extent = np.ptp(grid.inner(p))
        for number, pieces in reversed(list(enumerate(slices))):
            left = whole = held.edges[number + 1] - held.edges[number]
            while left:
                propagator.budget.spend(minimiser.work)
                speed = stepper.noiseless_speed
                later = grid.inner(p).copy()
                length = left / max(np.ceil(left * speed / _MOST_CELLS_HELD), 1)
                t = held.edges[number] + left - length / 2
                left -= length
                # Extrapolating p to the middle would overshoot at a kink.
                u = minimiser(t, later if speed else later + rate * length / 2, u)
                part = pieces if length == whole else pieces.part(left, left + length)
                stepper.backward(under(part, latest), p, propagator.running_weights)
                rate = (grid.inner(p) - later) / length
                controls[:, number] += length / whole * u
                if speed and not system.exits:
                    # By the maximum principle, the least p changes by no less than the least running cost.
                    least += length * system.evaluate([system.readings.running.alive], t, grid.nodes, u).min()
                    extent = max(extent, grid.inner(p).max() - least)
                    if not grid.inner(p).min() >= least - _DEEPEST_UNDERSHOOT * extent:
                        raise TooCoarse
        propagator.schedule = under(schedule, lambda j, t: controls[j, np.searchsorted(held.breaks, t)])
        return _policy(system, grid, held.middles, controls)


def _anderson(tried: Array, residuals: Array) -> Array:
    """Return Anderson's next guess at a fixed point: the mix of the guesses with the least residual, plus
    that.
    """
    tried, residuals = tried[-1 - tried.shape[1] :], residuals[-1 - tried.shape[1] :]
    mix = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-6)[0]
    return tried[-1] + residuals[-1] - mix @ np.diff(tried + residuals, axis=0)


def _policy(system: System, grid: Grid, times: Array, controls: Array) -> Policy:
    axes = {}
    for i, axis in enumerate(grid.axes):
        axes[axis.name] = np.append(axis.nodes, [axis.upper] * axis.periodic)
        controls = controls.take(range(axis.points + 1), 2 + i, mode="wrap") if axis.periodic else controls
    periodic = tuple(axis.periodic for axis in grid.axes)
    return Policy(system.controls.names, system.horizon, times, axes, periodic, controls)
