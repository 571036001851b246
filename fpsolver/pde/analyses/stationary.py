"""The long-time limit of the law on one grid, and the error that this grid alone can tell."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.errors import InputError
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import Quantities
from fpsolver.pde.accuracy.outcome import Mixing, Outcome, Part, Source, assembled, displacements
from fpsolver.pde.stepping import gibbs
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.regeneration import Regeneration, factors, well_nodes

# Up to this many states, the limit comes from a sparse factorisation.
_DIRECT_STATES = 2
# Implicit steps this many times the fastest time scale still leave six digits of the slowest modes.
_STIFFEST, _IMPLICIT_STEPS = 1e9, 12
# Explicit runs start with one horizon, and each is this much longer than the last.
_RUN_GROWTH, _MOST_RUNS = 1.5, 12
# Round-off, as a share of a quantity's size, after a factorisation.
_ROUNDING = 1e-11
# The tail beyond an open end is taken to hold this many times the mass of the last so many nodes, or of this
# share of the axis.
_TAIL_FACTOR, _EDGE_NODES, _EDGE_SHARE = 3, 3, 0.03
# Of a law that is all but lost: the mass at which its shape is kept, for the variance of the survivors.
_SURVIVORS = 1e-60
# Where the drift and the noise show how they end, in distances of the start from its wall.
_FAR = np.geomspace(1e6, 1e12, 7)
# Advances masses in place, and returns their integral over that time.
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


def limit(
    propagator: Propagator, control: Array, quantities: Quantities, wells: Array, rtol: float
) -> Outcome:
    """Integrals are reported as their rates in the limit, and so are the passages of a law that is never
    lost.

    `wells` is a cloud with a share in each well.
    """
    problem, grid, stepper = propagator.problem, propagator.grid, propagator.stepper
    stepper.load(propagator.schedule.instant(0.0, control[0]))
    efforts = propagator.schedule.efforts(control)[0, :, 0] / problem.horizon

    def measured(mu: Array, occupancy: Array | None = None) -> Outcome:
        rates = totals = stepper.rates(mu)
        if problem.loses_mass and occupancy is not None:
            totals = stepper.rates(occupancy)
            totals[propagator.accounts.absorbed] += propagator.start.absorbed
        outcome = assembled(
            propagator, control, quantities, mu, rates[propagator.accounts.paid] + efforts, totals, 1.0
        )
        outcome.floors[Part(Source.ROUND_OFF)] = _ROUNDING * outcome.sizes
        if totals is rates:
            outcome.displacements, outcome.mass_defect = (
                _tails(propagator, outcome.masses),
                float(mu.sum() - 1),
            )
            return outcome
        walls = zip(propagator.accounts.absorbed, problem.absorbing_walls, strict=True)
        lost = totals[propagator.accounts.killed] + sum(totals[a] for a, wall in walls if not wall.reset)
        outcome.displacements, outcome.mass_defect = (
            displacements(propagator, totals),
            float(mu.sum() + lost - 1),
        )
        outcome.floors[Part(Source.ROUND_OFF)] += 2 * abs(outcome.mass_defect) * outcome.sizes
        return outcome

    if (exact := gibbs.masses(problem, grid, control[0], propagator.budget)) is not None:
        return measured(grid.field(exact))
    if len(grid.axes) <= _DIRECT_STATES and _forgets_its_start(propagator):
        return _by_regeneration(propagator, quantities, wells, measured)
    return _by_settling(propagator, control, quantities, measured, rtol)


def _tails(propagator: Propagator, masses: Array) -> dict[Part, float]:
    """As displacements: the mass beyond each open end, as if it belonged a quarter of the axis away."""
    moved = {}
    for part in displacements(propagator, np.zeros(propagator.accounts.size)):
        points = masses.shape[part.axis]
        edge = max(_EDGE_NODES, int(_EDGE_SHARE * points))
        moved[part] = (
            _TAIL_FACTOR
            * float(masses.take(range(-edge, 0) if part.side else range(edge), part.axis).sum())
            * points
            / 4
        )
    return moved


def _forgets_its_start(propagator: Propagator) -> bool:
    """Whether noise reaches every state, directly or through a drift or a reset, right up to the walls."""
    problem = propagator.problem
    noisy = {x for i, x in enumerate(problem.symbols) if problem.diffusion[i, i] != 0}
    for wall in problem.absorbing_walls:
        noisy |= {
            x for x, target in zip(problem.symbols, wall.reset or problem.symbols, strict=True) if target != x
        }
    for _ in problem.symbols:
        noisy |= {x for x, f in zip(problem.symbols, problem.drift, strict=True) if f.free_symbols & noisy}
    return len(noisy) == len(problem.symbols) and all(
        Boundary.NATURAL not in a.ends for a in propagator.grid.axes
    )


def _flat(propagator: Propagator, unknowns: Array) -> Array:
    flat = propagator.grid.field()
    flat[propagator.grid.unknowns] = unknowns
    return flat


def _by_regeneration(
    propagator: Propagator, quantities: Quantities, wells: Array, measured: Callable[..., Outcome]
) -> Outcome:
    grid, stepper = propagator.grid, propagator.stepper
    outflow = stepper.loss_rates()[grid.unknowns]
    chain = Regeneration(
        stepper.matrix(), outflow, well_nodes(grid, propagator.problem, wells), grid, propagator.budget
    )
    if not outflow.any():
        outcome = measured(_flat(propagator, chain.stationary()))
        if len(chain.excursions) > 1:
            within = [measured(_flat(propagator, excursion)).values for excursion in chain.excursions]
            outcome.mixing = Mixing(chain.slowest_rate, np.ptp(within, axis=0))
            # A box that holds the law may still cut off the ways between its wells.
            cut_off = _tails(propagator, grid.inner(_flat(propagator, chain.in_transit())))
            for part, moved in cut_off.items():
                outcome.displacements[part] += moved
        return outcome
    survivors = occupancy = chain.occupancy(propagator.start.masses[grid.unknowns])
    for _ in range(_IMPLICIT_STEPS):
        survivors = chain.occupancy(survivors / survivors.sum())
    outcome = measured(
        _flat(propagator, _SURVIVORS * survivors / survivors.sum()), _flat(propagator, occupancy)
    )
    return _with_longest_life(
        outcome, quantities, chain.occupancy(np.full(len(outflow), 1 / len(outflow))).sum()
    )


def _with_longest_life(outcome: Outcome, quantities: Quantities, from_anywhere: float) -> Outcome:
    """Mass at an open end may live far longer than the mean. About twice as long as that of an even start."""
    for vector in (outcome.sensitivities, *outcome.slopes):
        vector[quantities.lifetime] *= np.fmax(
            2 * np.abs(from_anywhere / outcome.values[quantities.lifetime]), 1
        )
    return outcome


def infinite_mean_time(problem: Problem, u: Array) -> bool:
    """Feller's test at the open end of the one state that absorbs, if no other state acts on it: the mean
    time is infinite unless the density of the speed measure, exp(integral of f / D) / D, falls faster than 1
    / x."""
    if not problem.loses_mass or problem.killing != 0 or len(problem.absorbing_walls) != 1:
        return False
    i = problem.absorbing_walls[0].axis
    state, diffusion = problem.states[i], problem.diffusion[i, i]
    others = set(problem.symbols) - {state.symbol}
    if Boundary.OPEN not in state.walls or others & (problem.drift[i].free_symbols | diffusion.free_symbols):
        return False
    side = state.walls.index(Boundary.OPEN)
    x = (2 * side - 1) * _FAR * (abs(problem.initial.centre[i] - state.ends[1 - side]) or 1)
    drift, spread, slope = values(
        [problem.drift[i], diffusion, diffusion.diff(state.symbol)],
        problem.variables,
        0.0,
        *[state.ends[1 - side] + x] * len(problem.states),
        *u,
    )
    return bool(((spread > 0) & (x * (drift - slope) >= -spread)).all())


def _by_settling(
    propagator: Propagator,
    control: Array,
    quantities: Quantities,
    measured: Callable[..., Outcome],
    rtol: float,
) -> Outcome:
    """Ever longer steps from the initial law, whose last change is their error."""
    grid, lossy = propagator.grid, propagator.problem.loses_mass
    direct = len(grid.axes) <= _DIRECT_STATES
    advance = _implicit(propagator) if direct else _explicit(propagator, control[0])

    def settle(mu: Array) -> tuple[Outcome, Any]:
        outcomes, occupancy = [], grid.field()
        for step in range(_IMPLICIT_STEPS if direct else _MOST_RUNS):
            before = mu.copy()
            occupancy += advance(mu, step)
            mu /= 1 if lossy else mu.sum()
            outcomes.append(measured(mu, occupancy))
            if step and not direct and np.abs(mu - before).sum() < rtol / 10:
                break
        return outcomes[-1], np.abs(outcomes[-1].values - outcomes[-2].values) * (
            _IMPLICIT_STEPS if direct else 1
        )

    outcome, unsettled = settle(mu := propagator.initial())
    if lossy and mu.sum() > math.sqrt(_ROUNDING) and not _forgets_its_start(propagator):
        # Some mass stays for ever.
        outcome.infinite_lifetime = True
        for vector in (unsettled, outcome.values, *outcome.slopes, *outcome.floors.values()):
            vector[quantities.lifetime] = 0
    elif lossy:
        unsettled += abs(mu.sum()) * outcome.sensitivities
        if outcome.displacements:
            even = settle(grid.field(1 / math.prod(grid.shape)))[0]
            outcome = _with_longest_life(outcome, quantities, even.values[quantities.lifetime].sum())
    elif _forgets_its_start(propagator):
        # Wells that have not yet exchanged their mass keep the shares that they started with.
        ramp = grid.field(
            math.prod(grid.along(i, np.linspace(0, 1, n) ** 2) for i, n in enumerate(grid.shape))
        )
        unsettled += 2 ** len(grid.axes) * np.abs(settle(ramp / ramp.sum())[0].values - outcome.values)
    outcome.floors[Part(Source.SETTLING)] = unsettled
    return outcome


def _implicit(propagator: Propagator) -> Advance:
    transposed, unknowns = propagator.stepper.matrix().T, propagator.grid.unknowns
    length = _STIFFEST / max(abs(transposed).sum(axis=0).max(), 1 / propagator.problem.horizon)
    solver = factors(
        scipy.sparse.eye_array(len(unknowns)) - length * transposed, propagator.grid, propagator.budget
    )

    def advance(mu: Array, _: int) -> Array:
        mu[unknowns] = solver.solve(mu[unknowns])
        return length * mu

    return advance


def _explicit(propagator: Propagator, u: Array) -> Advance:
    def advance(mu: Array, step: int) -> Array:
        piece = propagator.schedule.instant(0.0, u)
        piece[0] = propagator.problem.horizon * _RUN_GROWTH**step
        propagator.stepper.forward(piece[None], mu)
        return propagator.stepper.occupancy

    return advance
