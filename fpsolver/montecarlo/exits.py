"""The exits on paths. All that a path knows of absorption, resets and killing is here.

A path is never removed. Its weight falls by the chance that it has taken an exit, which keeps a step
continuous and gives it a derivative. Only an exit with a destination is drawn at random.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Convert, Node
from fpsolver.core.probes import Pair, within
from fpsolver.core.system import System
from fpsolver.core.terms import Exit, Wall

_TINY = 1e-300


class Move(NamedTuple):
    """One time step of a path, as it would be if there were no exits.

    before, after:  the states at its two ends; `free` is `after` as it was before any wall mirrored it
    dt, moving:     its length, and the part of that in which the path moves and does not wait
    start, end:     turn an expression into a node at each end; `at` gives the same for any states
    wall:           gives the place of a wall at a share of the step
    """

    before: list[Node]
    free: list[Node]
    after: list[Node]
    dt: Node
    moving: Node
    start: Convert
    end: Convert
    at: Callable[[list[Node]], Convert]
    wall: Callable[[Wall, float], Node]


class Departures(NamedTuple):
    """What the exits make of a step: the path's new rows, the weight that each exit took, and their price."""

    states: list[Node]
    weight: Node
    wait: Node
    taken: dict[Exit, Node]
    price: Node


def differentiable(system: System) -> bool:
    """Return whether the derivative along a path sees all that a control does.

    It misses a jump to a destination, and a wall that no noise blurs. It is not taken through a flux or a
    partner.
    """
    walls = (exit.wall for exit in system.exits if exit.wall)
    felt = system.coupling.fluxes or system.coupling.kernels
    paired = any(isinstance(probe, Pair) for probe in within(system.readings.goals.probes))
    return not (system.returns_mass or felt or paired) and all(
        wall.axis in system.diffusion.noisy for wall in walls
    )


def normals_for_exits(system: System) -> int:
    """Return how many normal numbers a step needs to decide whether a path jumps to a destination."""
    return 2 * system.returns_mass


def departures(system: System, move: Move, weight: Node, wait: Node, normals: Sequence[Node]) -> Departures:
    """Apply the exits to a move. `wait` is how long the path had still to wait before the step."""
    left = Departures(move.after, weight, graph.larger(wait - move.dt, 0), {}, ZERO)
    left = _at_walls(system, move, left, normals)
    for exit in system.exits:
        left = left if exit.wall else _at_rate(exit, move, left)
    return left


def _at_rate(exit: Exit, move: Move, so_far: Departures) -> Departures:
    """Take the share 1 - exp(-integral of the rate) of the weight, by the trapezoidal rule."""
    assert exit.destination is None, "no key of a problem gives a destination to an exit at a rate"
    weight = so_far.weight * graph.exp((-0.5 * move.dt) * (move.start(exit.rate) + move.end(exit.rate)))
    taken = so_far.weight - weight
    price = so_far.price + taken * 0.5 * (move.start(exit.price) + move.end(exit.price))
    return so_far._replace(weight=weight, taken=so_far.taken | {exit: taken}, price=price)


def _at_walls(system: System, move: Move, so_far: Departures, normals: Sequence[Node]) -> Departures:
    """Give each wall the chance that a Brownian bridge between the two ends of the step has touched it."""
    bridges = {exit: _bridge(system, exit.wall, move) for exit in system.exits if exit.wall}
    chances = {exit: graph.exp(-exponent) for exit, (exponent, _) in bridges.items()}
    # Walls so close that a step may touch both share the path between them.
    overlap = graph.larger(graph.total(chances.values()), 1) if len(chances) > 1 else ONE
    arriving = so_far.weight / overlap
    for exit in system.exits:
        if not exit.wall and exit.destination is None:
            arriving = arriving * graph.exp((-0.5 * move.dt) * move.start(exit.rate))

    states, weight, wait, taken, price = so_far
    for exit, (exponent, share) in bridges.items():
        at_touch = move.at([a + share * (b - a) for a, b in zip(move.before, move.after, strict=True)])
        taken = taken | {exit: arriving * chances[exit]}
        price = price + taken[exit] * at_touch(exit.price)
        if exit.destination is None:
            weight = weight - so_far.weight * chances[exit] / overlap
            continue
        # Half the sum of two squared normal numbers is exponential.
        jumps = graph.step(0.5 * graph.total(n * n for n in normals) - exponent)
        states = [
            graph.choose(jumps, at_touch(to), x) for to, x in zip(exit.destination, states, strict=True)
        ]
        # The rest of this step counts towards the delay. A wait below zero is time to catch up in the next.
        wait = graph.choose(jumps, exit.delay - (1 - share) * move.moving, wait)
    return Departures(states, weight, wait, taken, price)


def _bridge(system: System, wall: Wall, move: Move) -> tuple[Node, Node]:
    """Return -log of the chance of touching a wall, and the share of the step at which a touch is likely.

    Between the distances a and b from the wall, the chance is exp(-2 a b / variance).
    """
    before = wall.inward * (move.before[wall.axis] - move.wall(wall, 0))
    after = wall.inward * (move.free[wall.axis] - move.wall(wall, 1))
    variance = move.moving * graph.total(g * g for g in map(move.start, system.diffusion.noise[wall.axis]))
    exponent = 2 * graph.larger(before, 0) * graph.larger(after, 0) / graph.larger(variance, _TINY)
    return exponent, before / graph.larger(before + abs(after), _TINY)
