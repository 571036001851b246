"""One time step of a path, as a graph: Heun's or Euler's step, kept inside the walls."""

import math
from collections.abc import Sequence

from sympy import Expr

from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Convert, Node, Operand
from fpsolver.core.closed_loop import STOPS
from fpsolver.core.inputs import Feedback
from fpsolver.core.probes import Rate, Tally, Total
from fpsolver.core.system import System
from fpsolver.core.terms import Exit, Wall
from fpsolver.expressions.functions import TIME, number
from fpsolver.montecarlo.exits import Move, departures, normals_for_exits


class PathStep:
    """Holds the rows of a block of paths `before` a step and `after` it, given the `scalars` and `normals`.

    A block has a column for each path. Its rows are the states; the `weight`, which is the chance that the
    path is still alive; where mass returns, the time that the path has to wait; and the `rows` of the probes
    that are totals or rates. A coupled system also has its `averages` at each end of the step.
    The scalars are the middle of the step, its length, and the uniform inputs.
    """

    def __init__(self, system: System, heun: bool) -> None:
        self.system = system
        self.weight = len(system.states)
        first_probe = self.weight + 1 + system.returns_mass
        tallied = [probe for probe in system.readings.probes if isinstance(probe, Total | Rate)]
        self.rows = {probe: row for row, probe in enumerate(tallied, first_probe)}

        count, early = len(system.coupling.symbols), first_probe + len(tallied)
        late = early + count
        self.averages = slice(early, late), slice(late, late + count)

        self._t = graph.scalar("t")
        self._dt = graph.scalar("dt")
        self.scalars = [self._t, self._dt, *system.inputs.scalars()]
        normals = system.diffusion.processes + normals_for_exits(system)
        self.normals = [graph.field("normal", j) for j in range(normals)]
        self.before = [graph.field("row", i) for i in range(late + count)]
        self.taken: dict[Exit, Node] = {}
        self.after = self._stepped(heun)

    def _stepped(self, heun: bool) -> list[Node]:
        system = self.system
        weight = self.before[self.weight]
        wait = self.before[self.weight + 1] if system.returns_mass else ZERO
        move = self._move(graph.larger(self._dt - wait, 0) if system.returns_mass else self._dt, heun)
        weight, stop_price = self._stopped(weight, wait)
        left = departures(system, move, weight, wait, self.normals[system.diffusion.processes :])

        self.taken = left.taken
        gains: dict[Tally, Node] = dict(left.taken.items())
        first, last = (weight, left.weight) if system.loses_mass else (ONE, ONE)
        for each in system.readings.integrands:
            trapezoid = (0.5 * self._dt) * (first * move.start(each.alive) + last * move.end(each.alive))
            gains[each] = trapezoid + (left.price + stop_price if each.priced else ZERO)
            gains[each] += weight * self._saved_by_resting(each.alive, move, wait)
        probes = [
            self.before[row] + gains[probe.tally]
            if isinstance(probe, Total)
            else gains[probe.tally] / self._dt
            for probe, row in self.rows.items()
        ]
        return [
            *left.states,
            left.weight,
            *([left.wait] if system.returns_mass else []),
            *probes,
            *self.before[self.averages[0].start :],
        ]

    def _stopped(self, weight: Node, wait: Node) -> tuple[Node, Node]:
        """Return the weight that goes on, and what the rest pays for stopping as the step begins."""
        if self.system.stop_price is None:
            return weight, ZERO
        now = self.converter(self.before[: self.weight], self._t - 0.5 * self._dt)
        stopping = weight * now(STOPS) * (1 - graph.step(wait))
        return weight - stopping, graph.choose(stopping, stopping * now(self.system.stop_price), 0)

    def _saved_by_resting(self, rate: Expr, move: Move, wait: Node) -> Node:
        """Return how an integral changes because a policy rests in the part of the step that a path waits."""
        control = self.system.inputs[0]
        if not (isinstance(control, Feedback) and any(exit.delay for exit in self.system.exits)):
            return ZERO
        rested = rate.xreplace(dict(zip(control.symbols, map(number, control.resting), strict=True)))
        return graph.clipped(wait, 0, self._dt) * (move.start(rested) - move.start(rate))

    def _move(self, h: Node, heun: bool) -> Move:
        """Return Euler's step x + h f + sqrt(h) sigma N. Heun's then takes the mean of f at its two ends."""
        system = self.system
        x = self.before[: self.weight]
        start = end = self.converter(x)
        kicks = [ZERO] * len(x)
        for (i, j), g in system.diffusion.entries.items():
            kicks[i] += (graph.sqrt(h) * start(g)) * self.normals[j]
        free = [own + h * start(f) + kick for own, f, kick in zip(x, system.drift, kicks, strict=True)]
        if heun:
            end = self.converter(self._confined(free), late=True)
            for i, f in enumerate(system.drift):
                free[i] += ZERO if start(f) is end(f) else (0.5 * h) * (end(f) - start(f))
        return Move(x, free, self._confined(free), self._dt, h, start, end, self.converter, self._wall)

    def converter(self, x: Sequence[Node], t: Node | None = None, *, late: bool = False) -> Convert:
        """Return what turns an expression into a node at the states x, once those are within their ranges."""
        seen = []
        for i, state in enumerate(self.system.states):
            lower = state.lower if self._truncates(i, 0) else -math.inf
            upper = state.upper if self._truncates(i, 1) else math.inf
            inside = graph.clipped(x[i], lower, upper)
            seen.append(graph.wrapped(inside, state.lower, state.length) if state.periodic else inside)
        return self.system.converter(
            t or self._t,
            seen,
            dict(zip(self.system.coupling.symbols, self.before[self.averages[late]], strict=True)),
        )

    def _truncates(self, i: int, side: int) -> bool:
        """Return whether a path may pass this wall, while the coefficients see it on the wall.

        That is the full truncation of Lord, Koekkoek and van Dijk. It serves where the noise dies at the
        wall, since a mirror is badly biased there.
        """
        system = self.system
        fixed_wall = system.states[i].walls[side].is_wall and not system.states[i].moving
        return fixed_wall and i in system.diffusion.noisy and system.noise_dies(i, side)

    def _wall(self, wall: Wall, share: float) -> Node:
        """Return the place of a wall at a share of the step."""
        convert = graph.converter({TIME: self._t + (share - 0.5) * self._dt})
        return convert(self.system.states[wall.axis].wall(wall.side))

    def _confined(self, free: Sequence[Node]) -> list[Node]:
        """Return the states mirrored at the walls, or for a state without noise, stopped at them.

        A mirror has a bias of order h, where stopping a noisy state would have one of order sqrt(h).
        """
        confined = []
        for i, (state, x) in enumerate(zip(self.system.states, free, strict=True)):
            ends: list[Operand] = [-math.inf, math.inf]
            for wall in (Wall(i, side) for side in (0, 1) if state.walls[side].is_wall):
                place = self._wall(wall, 1)
                if self._truncates(*wall):
                    # A path that is already past the wall goes no further.
                    past = graph.step(wall.inward * (place - self.before[i]))
                    x = graph.choose(past * graph.step(wall.inward * (self.before[i] - x)), self.before[i], x)
                else:
                    x = place + wall.inward * abs(x - place) if i in self.system.diffusion.noisy else x
                    ends[wall.side] = place
            confined.append(graph.clipped(x, *ends))
        return confined
