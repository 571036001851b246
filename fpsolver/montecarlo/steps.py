"""One time step of a path, as a graph: Heun's or Euler's step, and what the walls do to it.

A path is never removed. Its weight falls by the chance that it was killed, or that a Brownian bridge between
the two ends of the step touched a wall. That makes the step continuous, and gives it a derivative.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Node
from fpsolver.core.states import Wall
from fpsolver.expressions.functions import TIME
from fpsolver.model.problem import Problem

Rewrite = Callable[[Expr], Expr]
# A control as a NumPy function of the time and the states.
Feedback = Callable[..., Any]
_TINY = 1e-300


class Rows:
    """Where things lie in a block, which has a column for each path. The states come first.

    weight:   the chance that the path is still alive
    wait:     with a reset, the time until it moves again
    paid:     each of the problem's integrands so far, without its effort
    absorbed: what each wall has taken; `fluxes` has the rate of that over the last step
    lifetime: where mass is lost, the time alive so far
    """

    def __init__(self, problem: Problem) -> None:
        counter, walls = itertools.count(len(problem.states)), problem.absorbing_walls
        self.weight = next(counter)
        counts = (
            any(wall.reset for wall in walls),
            len(problem.integrands),
            len(walls),
            problem.loses_mass,
            len(walls),
        )
        self.wait, self.paid, self.absorbed, self.lifetime, self.fluxes = (
            np.fromiter(counter, int, int(n)) for n in counts
        )
        self.size = next(counter)


class _Coefficients(NamedTuple):
    drift: list[Node]
    noise: dict[tuple[int, int], Node]
    killing: Node
    integrands: list[Node]


class Step:
    """`after` holds the rows of a block one step on from `before`, given the `scalars` and the `normals`.

    The scalars are the middle of the step, its length, and the controls.
    """

    def __init__(
        self, problem: Problem, heun: bool, rewrite: Rewrite, feedback: Sequence[Feedback] = ()
    ) -> None:
        self.problem, self.rows, self._rewrite, self._feedback = problem, Rows(problem), rewrite, feedback
        self._t, self._dt = graph.scalar("t"), graph.scalar("dt")
        self.controls = [graph.scalar("control", j) for j in range(len(problem.controls.names))]
        self.scalars = [self._t, self._dt, *self.controls]
        self.before = [graph.field("row", i) for i in range(self.rows.size)]
        # Two more normal numbers decide whether a path is reset.
        self.normals = [graph.field("normal", j) for j in range(problem.noise.cols + 2 * len(self.rows.wait))]
        self.after = self._stepped(heun)

    def seen(self, x: Sequence[Node]) -> list[Node]:
        """The states as the model sees them: within one turn, and on the near side of a wall."""
        return [
            graph.wrapped(row, s.lower, s.length)
            if s.periodic
            else graph.clipped(
                row,
                *(
                    s.ends[side] if self._truncates(i, side) else far
                    for side, far in enumerate((-math.inf, math.inf))
                ),
            )
            for i, (s, row) in enumerate(zip(self.problem.states, x, strict=False))
        ]

    def _truncates(self, i: int, side: int) -> bool:
        """Where the noise dies at a wall, a mirror is badly biased. The path may pass it instead, while the
        coefficients see the wall: the full truncation of Lord, Koekkoek and van Dijk."""
        state = self.problem.states[i]
        noisy = any(row == i for row, _ in self.problem.noise_entries)
        return state.walls[side].is_wall and not state.moving and noisy and self.problem.noise_dies(i, side)

    def _converter(self, x: Sequence[Node]) -> Callable[[Expr], Node]:
        seen = self.seen(x)
        u = [graph.apply("call", self._t, *seen, label=call) for call in self._feedback] or self.controls
        convert = graph.converter(dict(zip(self.problem.variables, (self._t, *seen, *u), strict=True)))
        return lambda expression: convert(self._rewrite(expression))

    def _coefficients(self, x: Sequence[Node]) -> _Coefficients:
        problem, convert = self.problem, self._converter(x)
        return _Coefficients(
            [convert(f) for f in problem.drift],
            {entry: convert(g) for entry, g in problem.noise_entries.items()},
            convert(problem.killing),
            [convert(parts.alive) for parts in problem.integrands.values()],
        )

    def _wall(self, i: int, side: int, share: float) -> Node:
        """Its place at a share of the step."""
        return graph.converter({TIME: self._t + (share - 0.5) * self._dt})(self.problem.states[i].wall(side))

    def _confined(self, free: Sequence[Node]) -> list[Node]:
        """A mirror has a bias of the order of the step, where projection has its root.
        Without noise that is exact."""
        confined, noisy = [], {row for row, _ in self.problem.noise_entries}
        for i, (state, x) in enumerate(zip(self.problem.states, free, strict=True)):
            ends: list[Any] = [-math.inf, math.inf]
            for side, inward in enumerate((1, -1)):
                if not state.walls[side].is_wall:
                    continue
                wall = self._wall(i, side, 1)
                if self._truncates(i, side):
                    # A path that is already past the wall goes no further.
                    past = graph.step(inward * (wall - self.before[i]))
                    x = graph.choose(past * graph.step(inward * (self.before[i] - x)), self.before[i], x)
                    continue
                x, ends[side] = wall + inward * abs(x - wall) if i in noisy else x, wall
            confined.append(graph.clipped(x, *ends))
        return confined

    def _bridge(self, wall: Wall, start: _Coefficients, free: Sequence[Node], h: Node) -> tuple[Node, Node]:
        """Minus the logarithm of the chance of touching the wall; and the share of the step at which that is
        likely."""
        before, after = (
            wall.inward * (x[wall.axis] - self._wall(wall.axis, wall.side, share))
            for x, share in ((self.before, 0), (free, 1))
        )
        variance = h * graph.total(g * g for (i, _), g in start.noise.items() if i == wall.axis)
        exponent = 2 * graph.larger(before, 0) * graph.larger(after, 0) / graph.larger(variance, _TINY)
        return exponent, before / graph.larger(before + abs(after), _TINY)

    def _stepped(self, heun: bool) -> list[Node]:
        problem, rows, dt, after = self.problem, self.rows, self._dt, list(self.before)
        x, h, count = self.before[: len(problem.states)], dt, len(problem.states)
        for row in rows.wait:
            h, after[row] = graph.larger(dt - self.before[row], 0), graph.larger(self.before[row] - dt, 0)
        start = end = self._coefficients(x)
        kicks = [ZERO] * count
        for (i, j), g in start.noise.items():
            kicks[i] = kicks[i] + (graph.sqrt(h) * g) * self.normals[j]
        free = [own + h * f + kick for own, f, kick in zip(x, start.drift, kicks, strict=True)]
        if heun:
            end = self._coefficients(self._confined(free))
            free = [
                y if a is b else y + (0.5 * h) * (b - a)
                for y, a, b in zip(free, start.drift, end.drift, strict=True)
            ]
        after[:count] = self._confined(free)
        weight, exits = self._at_walls(start, free, h, after)
        if start.killing is not ZERO:
            weight = weight * graph.exp((-0.5 * dt) * (start.killing + end.killing))
        after[rows.weight], first = weight, self.before[rows.weight] if problem.loses_mass else ONE
        last = weight if problem.loses_mass else ONE
        for row, a, b in zip(
            [*rows.paid, *rows.lifetime], [*start.integrands, ONE], [*end.integrands, ONE], strict=False
        ):
            after[row] = self.before[row] + (0.5 * dt) * (first * a + last * b)
        after[rows.paid[0]] += exits
        return after

    def _at_walls(
        self, start: _Coefficients, free: Sequence[Node], h: Node, after: list[Node]
    ) -> tuple[Node, Node]:
        """Fills in what the absorbing walls change.
        Returns the weight that is left, and the exit cost paid."""
        problem, rows, count = self.problem, self.rows, len(self.problem.states)
        weight = left = self.before[rows.weight]
        bridges = [self._bridge(wall, start, free, h) for wall in problem.absorbing_walls]
        chances = [graph.exp(-exponent) for exponent, _ in bridges]
        # Walls so close that a step may touch both share the path between them.
        scale = weight / graph.larger(graph.total(chances), 1) if len(chances) > 1 else weight
        if start.killing is not ZERO:
            scale = scale * graph.exp((-0.5 * self._dt) * start.killing)
        exits, ends = ZERO, after[:count]
        for k, (wall, (exponent, share), chance) in enumerate(
            zip(problem.absorbing_walls, bridges, chances, strict=True)
        ):
            convert = self._converter([a + share * (b - a) for a, b in zip(self.before, ends, strict=False)])
            taken = scale * chance
            after[rows.absorbed[k]], after[rows.fluxes[k]] = (
                self.before[rows.absorbed[k]] + taken,
                taken / self._dt,
            )
            exits += taken * convert(problem.exit_cost_at(wall))
            if not wall.reset:
                left = left - weight * chance / (
                    graph.larger(graph.total(chances), 1) if len(chances) > 1 else ONE
                )
                continue
            # Half the sum of two squared normal numbers is exponential. A wait below zero is time still owed.
            hit = graph.step(0.5 * graph.total(n * n for n in self.normals[-2:]) - exponent)
            landing = [*map(convert, wall.reset), wall.refractory - (1 - share) * h]
            for row, value in zip([*range(count), *rows.wait], landing, strict=True):
                after[row] = graph.choose(hit, value, after[row])
        return left, exits
