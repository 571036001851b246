"""The long-time limit of the law."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.model.problem import Problem
from fpsolver.pde.accuracy import outcome
from fpsolver.pde.operator import sparse
from fpsolver.pde.stepping import gibbs
from fpsolver.pde.stepping.propagator import Propagator

# Implicit steps this many times the fastest time scale still leave six digits of the slowest modes.
_STIFFEST = 1e9
_IMPLICIT_STEPS = 12
_MOST_DOUBLINGS = 12
_WORK_PER_NODE = 3000
# Advances masses in place and returns their time integral.
Advance = Callable[[Array, int], Array]


def require_autonomous(problem: Problem, control: Array) -> None:
    if problem.time_dependent:
        raise problem.refusal(
            "stationary is not supported with coefficients that depend on t; evaluate without it"
        )
    if (control != control[0]).any():
        raise InputError(
            "stationary is not supported with a control that changes in time; give a constant one"
        )


def limit(propagator: Propagator, control: Array, tolerance: float) -> outcome.Outcome:
    """The running cost is reported as its rate in the limit."""
    generator, grid = propagator.generator, propagator.grid
    generator.load(next(propagator.pieces(0)).instants, control[0])
    if (exact := gibbs.masses(propagator.problem, grid, control[0])) is not None:
        propagator.budget.spend(_WORK_PER_NODE * exact.size)
        return _outcome(propagator, grid.field(exact), propagator.absorbed_at_start, 1e-12)
    direct = len(grid.axes) <= 2
    advance = _implicit(propagator) if direct else _explicit(propagator)

    def settle(mu: Array, absorbed: Array) -> tuple[outcome.Outcome, Array]:
        """The limit from mu, and how much its last step changed it."""
        previous, walls = None, propagator.problem.absorbing_walls
        for step in range(_IMPLICIT_STEPS if direct else _MOST_DOUBLINGS):
            before = mu.copy()
            absorbed = absorbed + generator.absorbed(advance(mu, step))
            defect = float(mu.sum() + absorbed.sum() - 1)
            if not walls:
                mu /= mu.sum()
            found = _outcome(propagator, mu, absorbed, 1e-12 + (2 * abs(defect) if walls else 0))
            change = (
                np.abs(found.values - previous.values) if previous else np.full(found.values.size, math.inf)
            )
            previous = found
            if step and not direct and np.abs(mu - before).sum() < tolerance / 10:
                break
        return found, change

    found, change = settle(propagator.initial(), propagator.absorbed_at_start)
    unsettled = change * (_IMPLICIT_STEPS if direct else 1)
    if _forgets_its_start(propagator) and propagator.problem.absorbing_walls:
        unsettled += abs(found.masses.sum()) * np.maximum(found.sensitivities, np.abs(found.values))
    elif _forgets_its_start(propagator):
        # Wells too deep to exchange mass in double precision keep the shares that they started with.
        ramp = grid.field(
            math.prod(grid.along(i, np.linspace(0, 1, n) ** 2) for i, n in enumerate(grid.shape))
        )
        ramp /= ramp.sum()
        found = replace(found, mixing=_mixing(propagator, advance, found, ramp - found.masses))
        other, _ = settle(ramp, np.zeros_like(propagator.absorbed_at_start))
        unsettled += 8 * np.abs(other.values - found.values)
    return replace(found, floors=found.floors | {"settling": unsettled})


def _outcome(propagator: Propagator, mu: Array, absorbed: Array, rounding: float) -> outcome.Outcome:
    generator = propagator.generator
    rate = generator.effort + (float(generator.source @ mu) if generator.source.size else 0.0)
    passage = np.array([absorbed[wall] for wall in propagator.problem.absorbing_walls])
    leaks, defect = (
        np.abs(outcome.edge_masses(propagator.grid, mu)) * 10,
        float(mu.sum() + absorbed.sum() - 1),
    )
    return outcome.assembled(propagator, mu, (rate, 1.0), passage, leaks, defect, rounding)


def _mixing(propagator: Propagator, advance: Advance, found: outcome.Outcome, mode: Array) -> outcome.Mixing:
    """Inverse iteration for the slowest mode, from any masses that sum to zero."""
    for _ in range(3):
        moved = propagator.grid.copy(mode)
        lingering = advance(moved, 0)
        lingering -= lingering.sum() * found.masses
        size = np.abs(lingering).sum()
        rate, mode = np.abs(mode - moved).sum() / size, lingering / size
    shifted = _outcome(propagator, found.masses + 1e-4 * mode, propagator.absorbed_at_start, 0)
    return outcome.Mixing(float(rate), 2e4 * np.abs(shifted.values - found.values))


def _forgets_its_start(propagator: Propagator) -> bool:
    """Whether noise reaches every state, directly or through a drift, right up to the walls."""
    problem = propagator.problem
    noisy = {x for i, x in enumerate(problem.symbols) if problem.diffusion[i, i] != 0}
    for _ in problem.symbols:
        noisy |= {x for x, f in zip(problem.symbols, problem.drift, strict=True) if f.free_symbols & noisy}
    return len(noisy) == len(problem.symbols) and all(
        "natural" not in axis.ends for axis in propagator.grid.axes
    )


def _implicit(propagator: Propagator) -> Advance:
    from scipy.sparse.linalg import splu  # slow to import

    grid, count = propagator.grid, math.prod(propagator.grid.shape)
    # Measured fill and work of the factors of the nine-point stencils.
    band = 8 * min(grid.shape) if len(grid.axes) > 1 else 8
    propagator.budget.hold(count * (40 + min(3 * band, 250 * math.log2(band))))
    propagator.budget.spend(count * (_WORK_PER_NODE + 300 * band))
    transposed = sparse.matrix(propagator.generator).T
    length = _STIFFEST / max(abs(transposed).sum(axis=0).max(), 1 / propagator.problem.horizon)
    factors = splu(
        scipy.sparse.csc_array(scipy.sparse.eye_array(count) - length * transposed), "MMD_AT_PLUS_A", 0.01
    )

    def advance(mu: Array, _: int) -> Array:
        grid.inner(mu)[...] = factors.solve(grid.inner(mu).ravel()).reshape(grid.shape)
        return length * mu

    return advance


def _explicit(propagator: Propagator) -> Advance:
    def advance(mu: Array, step: int) -> Array:
        occupancy = propagator.grid.field()
        propagator.generator.forward(
            propagator.generator.stepping(propagator.problem.horizon * 1.5**step), mu, occupancy
        )
        return occupancy

    return advance
