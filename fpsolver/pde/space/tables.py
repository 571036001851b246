"""A function of the states on the nodes of a grid, at many times at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.expressions.functions import TIME, foreign
from fpsolver.expressions.numeric import values
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import node_values, rough_axes

_LOOK = Symbol("#look")


def against_nodes(grid: Grid, column: Array) -> Array:
    """Return a value for each time, shaped to broadcast against a table of the shape (times, *nodes)."""
    return np.reshape(column, (-1, *[1] * len(grid.axes)))


def states_at(grid: Grid, t: Array) -> Sequence[Array]:
    """Return the states on the nodes, each with a first axis of times."""
    nodes = [z[None] for z in grid.nodes]
    return grid.frame.to_states(against_nodes(grid, t), nodes) if grid.frame else nodes


def sampled_table(grid: Grid, expression: Expr, known: Mapping[Symbol, Array]) -> Array:
    """Return an expression on the nodes. Time and the inputs are `known`, with a value for each time.

    The result broadcasts against (times, *nodes), and has no length along what the expression does not hold.
    """
    states = zip((Symbol(axis.name) for axis in grid.axes), states_at(grid, known[TIME]), strict=True)
    every = {**{symbol: against_nodes(grid, column) for symbol, column in known.items()}, **dict(states)}
    held = {symbol: at for symbol, at in every.items() if expression.has(symbol)}
    return values([expression], [*held, _LOOK], *held.values(), against_nodes(grid, np.zeros(1)))[0]


def cost_table(grid: Grid, expression: Expr, known: Mapping[Symbol, Array]) -> Array:
    """Return what `cost_values` does for each time, in the shape of a `sampled_table`.

    A jump is projected for all the times together, as if they were the nodes of one more axis.
    """
    if not rough_axes(grid.axes, expression):
        return sampled_table(grid, expression, known)

    def by_look(column: Array) -> Expr:
        return foreign(lambda look: column[np.rint(look).astype(int)])(_LOOK)

    count = len(known[TIME])
    expression = expression.xreplace(
        {symbol: by_look(np.broadcast_to(each, count)) for symbol, each in known.items()}
    )
    if grid.frame:
        symbols = [Symbol(axis.name) for axis in grid.axes]
        expression = grid.frame.substituted(known[TIME], expression, symbols, by_look)
    count = count if expression.has(_LOOK) else 1
    looks = Axis(_LOOK.name, -0.5, count - 0.5, count, (Boundary.OPEN, Boundary.OPEN))
    longer = replace(grid, axes=(*grid.axes, looks), frame=None, queues=())
    return np.moveaxis(node_values(longer, expression, grid.scheme.reach, len(grid.axes)), -1, 0)
