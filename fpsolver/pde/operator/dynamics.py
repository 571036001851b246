"""The drift and diffusion at one instant, in the coordinates of a frame, as nodes of a graph."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ZERO, Convert, Node
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.pde.space.frames import Frame

# The columns of the frame's numbers beside its centre and its pull: A, its inverse, and the shear of z.
_MATRICES = 3


def frame_numbers(frame: Frame, times: Array) -> Array:
    """Return a row for each time: m and -A^-1 m', and then A, A^-1 and -A^-1 A', by the rows of the
    matrices."""
    centre, spread, velocity, stretching = frame.motion(times)
    inverse = np.linalg.inv(spread)
    columns = [centre[..., None], -inverse @ velocity[..., None], spread, inverse, -inverse @ stretching]
    return np.concatenate(columns, axis=2).reshape(len(times), -1)


def frame_scalars(frame: Frame | None, instant: int) -> list[Node]:
    count = len(frame.carried) if frame else 0
    return [graph.scalar("frame", instant, i) for i in range(count * (2 + _MATRICES * count))]


class Dynamics(NamedTuple):
    """The drift and the diffusion, the latter for each pair i <= j.

    `convert` gives any other expression at the same place. `beyond` rises from 0 to 1 where the box of a
    frame has left the range of a state.
    """

    drift: list[Node]
    diffusion: dict[tuple[int, int], Node]
    convert: Convert
    beyond: Node


def dynamics(
    system: System,
    frame: Frame | None,
    instant: int,
    t: Node,
    inputs: Mapping[Symbol, Node],
    z: Sequence[Node],
    sample: Callable[[Expr, Convert], Node] = lambda expression, convert: convert(expression),
) -> Dynamics:
    """Return the dynamics of the coordinates z, at the time t and with these nodes for the inputs.

    In a frame y = m + A z, Ito's formula gives the drift A^-1 (f - m' - A' z) and the noise A^-1 sigma, where
    f and sigma are those of y. Without a frame, `sample` may put a projection in the place of a coefficient
    that jumps.
    """
    pairs = list(itertools.combinations_with_replacement(range(len(z)), 2))
    if frame is None:
        convert = graph.converter({TIME: t, **dict(zip(system.symbols, z, strict=True)), **inputs})
        diffusion = {pair: sample(system.diffusion[pair], convert) for pair in pairs}
        return Dynamics([sample(f, convert) for f in system.drift], diffusion, convert, ZERO)

    count = len(frame.carried)
    carried = frame.carried
    numbers = np.array(frame_scalars(frame, instant), object).reshape(count, -1)
    centre = numbers[:, 0]
    pull = numbers[:, 1]
    spread, inverse, shear = (
        block if frame.coupled else np.where(np.eye(count, dtype=bool), block, np.array(ZERO, object))
        for block in np.split(numbers[:, 2:], _MATRICES, axis=1)
    )

    def times(matrix: np.ndarray, vector: Sequence[Node], row: int, first: Node = ZERO) -> Node:
        return sum((a * vector[j] for a, j in zip(matrix[row], carried, strict=True)), first)

    x = list(z)
    slopes = dict[int, Node]()
    beyond = ZERO
    for row, (i, logarithm) in enumerate(zip(carried, frame.logarithms, strict=True)):
        state = system.states[i]
        y = times(spread, z, row, centre[row])
        if logarithm:
            y, slopes[i] = logarithm.wall + logarithm.inward * graph.exp(y), logarithm.inward / graph.exp(y)
        if state.periodic or state.moving:
            x[i] = graph.wrapped(y, state.lower, state.length) if state.periodic else y
            continue
        ends = [-np.inf if logarithm else state.lower, state.upper]
        x[i] = graph.clipped(y, *ends)
        if x[i] is not y:
            past = (y - x[i]) * slopes.get(i, graph.ONE)
            beyond = beyond + graph.smaller(past * past / graph.total(a * a for a in spread[row]), 1)
    convert = graph.converter({TIME: t, **dict(zip(system.symbols, x, strict=True)), **inputs})
    drift = [convert(f) for f in system.drift]
    noise = [list(map(convert, column)) for column in zip(*system.diffusion.noise, strict=True)]
    for i, slope in slopes.items():
        for column in noise:
            column[i] = column[i] * slope
        drift[i] = drift[i] * slope - 0.5 * graph.total(column[i] * column[i] for column in noise)
    for column in noise:
        for i, entry in [(i, times(inverse, column, row)) for row, i in enumerate(carried)]:
            column[i] = entry
    for i, f in [
        (i, times(inverse, drift, row, times(shear, z, row, pull[row]))) for row, i in enumerate(carried)
    ]:
        drift[i] = f
    diffusion = {(i, j): 0.5 * graph.total(column[i] * column[j] for column in noise) for i, j in pairs}
    return Dynamics(drift, diffusion, convert, beyond)


def speeds(
    drift: Sequence[Node], diffusion: dict[tuple[int, int], Node], per_width: Sequence[Node]
) -> list[Node]:
    """Return the two speeds that a `Cap` limits. A uniform diffusion has no fast corners, and is left out."""
    spreading = [diffusion[i, i] * (w * w) for i, w in enumerate(per_width)]
    return [
        graph.total(abs(f * w) for f, w in zip(drift, per_width, strict=True)),
        graph.total(d for d in spreading if not d.uniform),
    ]
