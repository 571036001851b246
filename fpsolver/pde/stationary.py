"""The long-time limit of the law."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.model.problem import Problem
from fpsolver.pde import outcome, sparse
from fpsolver.pde.chain import Chain

# Implicit steps this many times the fastest time scale still leave six digits of the slowest modes.
_STIFFEST = 1e9
_IMPLICIT_STEPS = 12
_MOST_DOUBLINGS = 12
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
            rate = generator.effort + (float(generator.source @ mu) if generator.source.size else 0.0)
            passage = np.array([absorbed[wall] for wall in walls])
            leaks = np.abs(outcome.edge_masses(grid, mu)) * 10
            rounding = 1e-12 + (2 * abs(defect) if walls else 0)
            found = outcome.assembled(
                chain, mu, (rate, 1.0), passage, leaks, float(mu.sum() + absorbed.sum() - 1), rounding
            )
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
        other, _ = settle(ramp / ramp.sum(), np.zeros_like(chain.absorbed_at_start))
        unsettled += 8 * np.abs(other.values - found.values)
    return replace(found, floors=found.floors | {"settling": unsettled})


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
    chain.budget.spend(count * (3000 + 300 * band))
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
