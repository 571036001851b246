"""The solution of an ODE in the other inputs, as an input itself."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array, Indices
from fpsolver.compiled import graph
from fpsolver.compiled.graph import Node
from fpsolver.compiled.program import Program
from fpsolver.compiled.recurrence import march, march_back
from fpsolver.core.inputs import Input, Inputs
from fpsolver.expressions.functions import TIME

# A panel has so many steps of RK4, and a cubic through their ends gives the values between.
_PANEL = 3
_CUBIC = np.linalg.inv(np.vander(np.arange(_PANEL + 1.0), increasing=True))
# A step reads its inputs at these shares of its length: at its ends from the inside, where they may jump.
_INSTANTS = np.array([1e-10, 0.5, 1 - 1e-10])


class _Programs(NamedTuple):
    forward: Program
    backward: Program


@functools.lru_cache(maxsize=8)
def _programs(
    symbols: tuple[Symbol, ...], drift: tuple[Expr, ...], given: tuple[Symbol, ...], free: tuple[Symbol, ...]
) -> _Programs:
    """Return a step of RK4, and its adjoint. Their scalars are a row of `Trajectory._mesh`."""
    length = graph.scalar("dt")
    known = [{each: graph.scalar(each, k) for each in (TIME, *given)} for k in range(len(_INSTANTS))]
    before, adjoints = ([graph.field(name, i) for i in range(len(symbols))] for name in ("state", "adjoint"))

    def slopes(instant: int, step: Node, along: Sequence[Node]) -> list[Node]:
        states = (x + step * slope for x, slope in zip(before, along, strict=True))
        return list(map(graph.converter(known[instant] | dict(zip(symbols, states, strict=True))), drift))

    stages = [slopes(0, graph.ZERO, before)]
    for instant, share in ((1, 0.5), (1, 0.5), (2, 1.0)):
        stages.append(slopes(instant, share * length, stages[-1]))
    after = [x + length / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in zip(before, *stages, strict=True)]

    scalars = [length, *(node for each in known for node in each.values())]
    wanted = [*before, *(each[symbol] for each in known for symbol in free)]
    pulled = graph.pullback(zip(after, adjoints, strict=True), wanted)
    return _Programs(
        Program(scalars, [[], [], before], dict(enumerate(after))),
        Program(
            scalars,
            [[], before, adjoints],
            dict(enumerate(pulled[: len(before)])),
            pulled[len(before) :],
        ),
    )


@dataclass(frozen=True, eq=False)
class Trajectory(Input):
    """Solves d symbols / dt = drift from the `start`, under some `drivers`.

    Nothing breaks between two of the `edges` of its panels. It has no value once it has left its `ranges`,
    which have the shape (2, symbols).
    """

    drift: tuple[Expr, ...]
    start: Array
    ranges: Array
    drivers: Inputs
    edges: Array
    varies = True
    derived = True

    def driven_by(self, drivers: Inputs) -> Self:
        return replace(self, drivers=drivers)

    def halved(self) -> Self:
        return replace(self, edges=np.union1d(self.edges, (self.edges[:-1] + self.edges[1:]) / 2))

    @property
    def _compiled(self) -> _Programs:
        return _programs(self.symbols, self.drift, self.drivers.uniform.symbols, self.drivers.free.symbols)

    @cached_property
    def _mesh(self) -> Array:
        """A row for each step: its length, and then the time and the drivers at each of its instants."""
        lengths = np.repeat(np.diff(self.edges) / _PANEL, _PANEL)
        return np.column_stack(
            [lengths, *(np.column_stack([t, self.drivers.columns(t)]) for t in self._times.T)]
        )

    @cached_property
    def _times(self) -> Array:
        """The instants of each step, with the shape (steps, instants)."""
        shares = (np.arange(_PANEL)[:, None] + _INSTANTS) / _PANEL
        return (self.edges[:-1, None, None] + np.diff(self.edges)[:, None, None] * shares).reshape(
            -1, len(_INSTANTS)
        )

    @cached_property
    def nodes(self) -> Array:
        """The values at the start and after each step, with the shape (steps + 1, symbols)."""
        program, steps = self._compiled.forward, len(self._mesh)
        tape = np.empty((steps + 1, len(self.symbols), 1))
        tape[-1, :, 0] = self.start
        with program.running():
            march(program.code, self._mesh, np.empty((steps, 0, 1)), tape[-1], tape[:-1], program.registers())
        nodes = tape[..., 0]
        return np.where((self.ranges[0] <= nodes) & (nodes <= self.ranges[1]), nodes, np.nan)

    def _interpolation(self, t: Any) -> tuple[Indices, Array]:
        """Return the nodes of the panel of each time, and their weights."""
        panel = np.clip(np.searchsorted(self.edges, t, "right") - 1, 0, len(self.edges) - 2)
        steps = _PANEL * (t - self.edges[panel]) / (self.edges[panel + 1] - self.edges[panel])
        powers = np.arange(_PANEL + 1)
        return _PANEL * panel[..., None] + powers, steps[..., None] ** powers @ _CUBIC

    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        nodes, weights = self._interpolation(np.asarray(t, float))
        return list(np.einsum("...k,...ks->s...", weights, self.nodes[nodes]))

    def pullback(self, t: Array, slopes: Array) -> Array:
        nodes, weights = self._interpolation(t)
        sources = np.zeros_like(self.nodes)
        np.add.at(sources, nodes, weights[..., None] * slopes.T[:, None])
        program = self._compiled.backward
        gradients = np.zeros((len(self._mesh), program.totals))
        adjoint = np.zeros((len(self.symbols), 1))
        with program.running():
            march_back(
                program.code,
                self._mesh,
                np.empty((len(self._mesh), 0, 1)),
                self.nodes[:-1, :, None],
                sources[1:, :, None],
                adjoint,
                gradients,
                program.registers(),
            )
        return self.drivers.pullback(self._times.ravel(), gradients.reshape(self._times.size, -1).T)
