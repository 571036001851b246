"""A state with no noise and a point start follows an ODE, and needs no axis: it becomes an input.

On an axis its law would stay a point, which no grid resolves.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fpsolver.core.coupling import partner
from fpsolver.core.inputs import Inputs
from fpsolver.core.laws import Independent, Samples
from fpsolver.core.probes import Probe, Rate, Total
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.core.terms import Diffusion, Exit
from fpsolver.expressions.functions import Rough
from fpsolver.expressions.numeric import has_seam
from fpsolver.pde.analyses.trajectory import Trajectory

# The panels are halved until that changes each state by this share of its size, which no reported error
# counts. An ODE that needs more panels than this is stiff or rough, and keeps its axis.
_NEGLIGIBLE, _MOST_PANELS = 1e-11, 20_000


def reduced(system: System, asked: Collection[str] = ()) -> System:
    """Return the system without the states that follow an ODE under its inputs.

    One state always stays, and so do those of a target, and those whose density is `asked` for.
    """
    kept = {*asked, *(state.name for each in system.readings.distances for state in each.target.states)}
    averaged = [*system.coupling.expressions, *system.kernels]
    kept |= {x.name for x in system.symbols if any(each.has(x, partner(x)) for each in averaged)}
    solved = _closed(system, [i for i in certain_states(system) if system.states[i].name not in kept])
    if not solved or len(solved) == len(system.states):
        return system
    trajectory = _trajectory(system, solved)
    return _without(system, solved, trajectory) if trajectory else system


def certain_states(system: System) -> list[int]:
    """Return the states that have the same course on every path."""
    return _closed(system, [i for i in range(len(system.states)) if _is_certain(system, i)])


def _is_certain(system: System, i: int) -> bool:
    """Return whether a state is a point that only its drift moves, and of which no coefficient is a step."""
    state = system.states[i]
    if i in system.diffusion.noisy or state.moving or Boundary.ABSORBING in state.walls:
        return False
    if not isinstance(system.initial, Independent | Samples) or np.ptp(system.initial.marginal(i)[0]):
        return False
    for exit in system.exits:
        mentions = [j for j, place in enumerate(exit.destination or ()) if place.has(state.symbol)]
        if exit.destination and (exit.delay or mentions != [i] or exit.destination[i] != state.symbol):
            return False
    if state.periodic and any(
        has_seam(e, state.symbol, state.length) for e in system.coefficients + system.features
    ):
        return False
    steps = (rough for e in system.coefficients for rough in e.atoms(Rough) if rough.jumps)
    return not any(step.switch.has(state.symbol) for step in steps)


def _closed(system: System, chosen: list[int]) -> list[int]:
    """Return the most of some states whose drifts read no other state."""
    others = [symbol for i, symbol in enumerate(system.symbols) if i not in chosen]
    kept = [i for i in chosen if not system.drift[i].has(*others, *system.coupling.symbols)]
    return kept if kept == chosen else _closed(system, kept)


def _trajectory(system: System, solved: list[int]) -> Trajectory | None:
    """Return the solution, unless it meets a wall or does not converge."""
    states = [system.states[i] for i in solved]
    breaks = np.unique([0, system.horizon, *system.breaks, *system.switching_times])
    counts = np.ceil(np.diff(breaks) / system.horizon * system.time_slices).astype(int)
    edges = [np.linspace(breaks[i], breaks[i + 1], count + 1)[1:] for i, count in enumerate(counts)]
    coarse = Trajectory(
        tuple(state.symbol for state in states),
        tuple(system.drift[i] for i in solved),
        np.array(system.initial.centre)[solved],
        np.array([(-math.inf, math.inf) if state.periodic else state.ends for state in states]).T,
        system.inputs,
        np.concatenate([[0], *edges]),
        free=True,
    )
    while len(coarse.edges) < _MOST_PANELS:
        fine = coarse.halved()
        between = (fine.edges[:-1] + fine.edges[1:]) / 2
        change = np.abs(np.subtract(fine.at(between), coarse.at(between))).max(axis=1)
        if (change <= _NEGLIGIBLE * np.abs(fine.nodes).max(axis=0)).all():
            return fine
        coarse = fine
    return None


def _without(system: System, solved: list[int], trajectory: Trajectory) -> System:
    kept = [i for i in range(len(system.states)) if i not in solved]

    def renumbered(exit: Exit) -> Exit:
        wall = exit.wall and exit.wall._replace(axis=kept.index(exit.wall.axis))
        return replace(
            exit, wall=wall, destination=exit.destination and tuple(exit.destination[i] for i in kept)
        )

    def changed(probe: Probe) -> Probe:
        if not (isinstance(probe, Total | Rate) and isinstance(probe.tally, Exit)):
            return probe
        return replace(probe, tally=renumbered(probe.tally))

    initial = system.initial
    assert isinstance(initial, Independent | Samples)
    return replace(
        system,
        states=tuple(system.states[i] for i in kept),
        initial=Samples(initial.points[kept])
        if isinstance(initial, Samples)
        else Independent(tuple(initial.laws[i] for i in kept)),
        drift=tuple(system.drift[i] for i in kept),
        diffusion=Diffusion(tuple(system.diffusion.noise[i] for i in kept)),
        exits=tuple(map(renumbered, system.exits)),
        inputs=Inputs([*system.inputs, trajectory]),
        readings=system.readings.with_probes(changed),
    )
