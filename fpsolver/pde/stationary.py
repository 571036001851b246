"""The long-time limit of the law."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.model.problem import Problem
from fpsolver.pde import gibbs, outcome, sparse
from fpsolver.pde.chain import Chain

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


def limit(chain: Chain, control: Array, tolerance: float) -> outcome.Outcome:
    """The running cost is reported as its rate in the limit."""
    generator, grid = chain.generator, chain.grid
    generator.load(next(chain.pieces(0)).instants, control[0])
    if (exact := gibbs.masses(chain.problem, grid, control[0])) is not None:
        chain.budget.spend(_WORK_PER_NODE * exact.size)
        return _outcome(chain, grid.field(exact), chain.absorbed_at_start, 1e-12)
    direct = len(grid.axes) <= 2
    advance = _implicit(chain) if direct else _explicit(chain)

    def settle(mu: Array, absorbed: Array) -> tuple[outcome.Outcome, Array]:
        """The limit from mu, and how much its last step changed it."""
        previous, walls = None, chain.problem.absorbing_walls
        for step in range(_IMPLICIT_STEPS if direct else _MOST_DOUBLINGS):
            before = mu.copy()
            absorbed = absorbed + generator.absorbed(advance(mu, step))
            defect = float(mu.sum() + absorbed.sum() - 1)
            if not walls:
                mu /= mu.sum()
            found = _outcome(chain, mu, absorbed, 1e-12 + (2 * abs(defect) if walls else 0))
            change = (
                np.abs(found.values - previous.values) if previous else np.full(found.values.size, math.inf)
            )
            previous = found
            if step and not direct and np.abs(mu - before).sum() < tolerance / 10:
                break
        return found, change

    found, change = settle(chain.initial(), chain.absorbed_at_start)
    unsettled = change * (_IMPLICIT_STEPS if direct else 1)
    if _forgets_its_start(chain) and chain.problem.absorbing_walls:
        unsettled += abs(found.masses.sum()) * np.maximum(found.stakes, np.abs(found.values))
    elif _forgets_its_start(chain):
        # Wells too deep to exchange mass in double precision keep the shares that they started with.
        ramp = grid.field(
            math.prod(grid.along(i, np.linspace(0, 1, n) ** 2) for i, n in enumerate(grid.shape))
        )
        ramp /= ramp.sum()
        found = replace(found, mixing=_mixing(chain, advance, found, ramp - found.masses))
        other, _ = settle(ramp, np.zeros_like(chain.absorbed_at_start))
        unsettled += 8 * np.abs(other.values - found.values)
    return replace(found, floors=found.floors | {"settling": unsettled})


def _outcome(chain: Chain, mu: Array, absorbed: Array, rounding: float) -> outcome.Outcome:
    generator = chain.generator
    rate = generator.effort + (float(generator.source @ mu) if generator.source.size else 0.0)
    passage = np.array([absorbed[wall] for wall in chain.problem.absorbing_walls])
    leaks, defect = np.abs(outcome.edge_masses(chain.grid, mu)) * 10, float(mu.sum() + absorbed.sum() - 1)
    return outcome.assembled(chain, mu, (rate, 1.0), passage, leaks, defect, rounding)


def _mixing(chain: Chain, advance: Advance, found: outcome.Outcome, mode: Array) -> outcome.Mixing:
    """Inverse iteration for the slowest mode, from any masses that sum to zero."""
    for _ in range(3):
        moved = chain.grid.copy(mode)
        lingering = advance(moved, 0)
        lingering -= lingering.sum() * found.masses
        size = np.abs(lingering).sum()
        rate, mode = np.abs(mode - moved).sum() / size, lingering / size
    shifted = _outcome(chain, found.masses + 1e-4 * mode, chain.absorbed_at_start, 0)
    return outcome.Mixing(float(rate), 2e4 * np.abs(shifted.values - found.values))


def _forgets_its_start(chain: Chain) -> bool:
    """Whether noise reaches every state, directly or through a drift, right up to the walls."""
    problem = chain.problem
    noisy = {x for i, x in enumerate(problem.symbols) if problem.diffusion[i, i] != 0}
    for _ in problem.symbols:
        noisy |= {x for x, f in zip(problem.symbols, problem.drift, strict=True) if f.free_symbols & noisy}
    return len(noisy) == len(problem.symbols) and all("natural" not in axis.ends for axis in chain.grid.axes)


def _implicit(chain: Chain) -> Advance:
    from scipy.sparse.linalg import splu  # slow to import

    grid, count = chain.grid, math.prod(chain.grid.shape)
    # Measured fill and work of the factors of the nine-point stencils.
    band = 8 * min(grid.shape) if len(grid.axes) > 1 else 8
    chain.budget.hold(count * (40 + min(3 * band, 250 * math.log2(band))))
    chain.budget.spend(count * (_WORK_PER_NODE + 300 * band))
    transposed = sparse.matrix(chain.generator).T
    length = _STIFFEST / max(abs(transposed).sum(axis=0).max(), 1 / chain.problem.horizon)
    factors = splu(
        scipy.sparse.csc_array(scipy.sparse.eye_array(count) - length * transposed), "MMD_AT_PLUS_A", 0.01
    )

    def advance(mu: Array, _: int) -> Array:
        grid.inner(mu)[...] = factors.solve(grid.inner(mu).ravel()).reshape(grid.shape)
        return length * mu

    return advance


def _explicit(chain: Chain) -> Advance:
    def advance(mu: Array, step: int) -> Array:
        occupancy = chain.grid.field()
        chain.generator.forward(chain.generator.stepping(chain.problem.horizon * 1.5**step), mu, occupancy)
        return occupancy

    return advance
