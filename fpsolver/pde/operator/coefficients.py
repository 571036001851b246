"""The drift and the diffusion on a grid: the coefficient of each stencil, as a graph.

Coefficients are in grid units. Each is a weighted mean of two instants, as a Magnus step needs it.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Convert, Node
from fpsolver.core.inputs import Inputs
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.expressions.separation import expand
from fpsolver.expressions.tabulated import over_cells
from fpsolver.pde.operator.dynamics import dynamics, frame_scalars, speeds
from fpsolver.pde.operator.kernels import CONSTANT_DIFFUSION, CROSS, DIFFUSION, DRIFT, StencilTerm
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import coefficient_values, cost_values, rough_axes

# A capped speed levels off this share above its cap.
_CAP_SOFTNESS = 0.15
# Half the cell Peclet number is kept where its hyperbolic functions are accurate.
_PECLET_RANGE = (1e-8, 300.0)
_TINY = 1e-300

Projection = Callable[[Grid, Expr], Array]


class Coefficients:
    """Builds graphs over the nodes of a grid. `lifted` makes a flat vector of a function on those nodes.

    scalars:      the leaves that have one value on a piece of time, in the order of a row of the `Schedule`
    arrays:       what makes the flat vector of each other leaf that varies in space
    fields:       the leaves of a coupling's fields at each instant, whose vectors a `Schedule` brings
    stencils:     the coefficient of each stencil of the drift and the diffusion
    per_index:    the derivative of each axis's index in its coordinate
    withheld:     the cells of travel in unit time that a cap, or a frame's box past a wall, keeps mass from
    on_nodes:     one on the nodes and zero elsewhere; `on_unknowns` is one in the queues too
    """

    def __init__(self, system: System, grid: Grid, lifted: Callable[[Any], Array]) -> None:
        self.system = system
        self.grid = grid
        self._lifted = lifted
        self.arrays: dict[Node, Callable[[], Array]] = {}
        self.on_nodes = self.leaf("nodes", lambda: grid.field(1.0))
        self.on_unknowns = self.leaf("unknowns", lambda: lifted(1.0)) if grid.queues else self.on_nodes

        inputs = system.inputs
        times, self._shares, limits = (
            [graph.scalar(name, k) for k in (0, 1)] for name in ("t", "share", "cap")
        )
        self.scalars = [
            *times,
            *self._shares,
            *limits,
            *frame_scalars(grid.frame, 0),
            *frame_scalars(grid.frame, 1),
        ]
        self.scalars += [node for k in instants(inputs) for node in inputs.scalars(k)]

        z = [self._along(("z", i), i, axis.nodes) for i, axis in enumerate(grid.axes)]
        self._widths = {x: Symbol(f"#width of {x}") for x in system.symbols}
        widths = {
            symbol: self._along(("width", i), i, _cells_within(axis))
            for i, (symbol, axis) in enumerate(zip(self._widths.values(), grid.axes, strict=True))
        }
        sample = functools.partial(self._sampled, coefficient_values)
        fields = [{symbol: graph.field(symbol, k) for symbol in system.coupling.kernels} for k in (0, 1)]
        self.fields = [leaf for instant in fields for leaf in instant.values()]
        self._instants = []
        for k, t in enumerate(times):
            nodes = inputs.scalars(k if inputs.varies else 0)
            known = dict(zip(inputs.uniform.symbols, nodes, strict=True)) | widths | fields[k]
            self._instants.append(dynamics(system, grid.frame, k, t, known, z, sample))
        early, late = self._instants
        drift = list(map(self._mean, early.drift, late.drift))
        diffusion = {pair: self._mean(d, late.diffusion[pair]) for pair, d in early.diffusion.items()}
        self.stencils, self.per_index = self._in_grid_units(drift, diffusion)

        travel = graph.total(abs(c) for term, c in self.stencils.items() if term.kind != CROSS)
        clock = self._clock(drift, diffusion, limits)
        self.stencils = {
            t: c if t.kind == CONSTANT_DIFFUSION else c * clock for t, c in self.stencils.items()
        }
        self.withheld = (
            self._mean(early.beyond, late.beyond) + (ZERO if clock is ONE else 1 - clock)
        ) * travel
        if grid.scheme.positive:
            _fit_exponentially(self.stencils)

    def leaf(self, name: Any, make: Callable[[], Array]) -> Node:
        """Return a leaf that varies in space, and whose flat vector is made only if a program reads it."""
        self.arrays[node := graph.field(name)] = make
        return node

    def _finite_leaf(self, name: Any, make: Callable[[], Any]) -> Node:
        """Return a leaf for values on the nodes. It is finite off them too, so that nothing is NaN there."""
        grid = self.grid

        def array() -> Array:
            on_nodes = np.broadcast_to(make(), grid.shape)
            flat = np.full(grid.size, on_nodes[tuple(n // 2 for n in grid.shape)])
            flat[grid.unknowns] = self._lifted(on_nodes)[grid.unknowns]
            return flat

        return self.leaf(name, array)

    def _along(self, name: Any, i: int, vector: Array) -> Node:
        return self._finite_leaf(name, lambda: self.grid.along(i, vector))

    def _sampled(self, project: Projection, expression: Expr, convert: Convert) -> Node:
        """Return an expression on the nodes. On fixed axes, each factor that jumps or kinks is projected
        once.
        """
        grid = self.grid
        if grid.frame or not rough_axes(grid.axes, expression):
            return convert(expression)

        def on_nodes(shape: Expr) -> Node:
            if not rough_axes(grid.axes, shape):
                return convert(shape)
            return self._finite_leaf((project.__name__, shape), lambda: project(grid, shape))

        weights, shapes, remainder = expand(expression, self.system.symbols, self.system.initial.centre)
        products = (convert(w) * on_nodes(s) for w, s in zip(weights, shapes, strict=True))
        return graph.total(products) + convert(over_cells(remainder, self._widths))

    def _mean(self, early: Node, late: Node) -> Node:
        return early if early is late else self._shares[0] * early + self._shares[1] * late

    def averaged(self, expression: Expr, project: Projection = cost_values) -> Node:
        """Return any expression on the nodes, as the same mean of the two instants."""
        return self._mean(*(self._sampled(project, expression, at.convert) for at in self._instants))

    def _in_grid_units(
        self, drift: list[Node], diffusion: dict[tuple[int, int], Node]
    ) -> tuple[dict[StencilTerm, Node], list[Node]]:
        """Return the coefficients of the indices of the axes, by Ito's formula, and `per_index`."""
        grid = self.grid
        coefficients: dict[StencilTerm, Node] = {}
        per_index = []
        for i, axis in enumerate(grid.axes):
            slope = graph.node(1 / axis.step)
            bend = ZERO
            if axis.scale is not None:
                slope, bend = (
                    self._along((k, i), i, d / axis.step) for k, d in enumerate(axis.slopes(axis.nodes))
                )
            per_index.append(slope)
            d = diffusion[i, i]
            if d is not self._instants[0].diffusion[i, i]:
                # One weight of the mean is negative, and can undershoot where the noise switches on.
                d = graph.larger(d, 0)
            f = drift[i] * slope + d * bend
            d = d * (slope * slope)
            fitted = grid.scheme.positive and f is not ZERO
            coefficients |= self._drift_terms(i, f, d)
            if d is not ZERO or fitted:
                coefficients[
                    StencilTerm(CONSTANT_DIFFUSION if d.uniform and not fitted else DIFFUSION, i, i)
                ] = d
        for i, j in itertools.combinations(range(len(grid.axes)), 2):
            if diffusion[i, j] is ZERO:
                continue
            if grid.scheme.positive:
                raise InputError(
                    f"scheme = 'positive' is not supported with correlated noise ({grid.axes[i].name} and "
                    f"{grid.axes[j].name} share a Wiener process); use the scheme 'high-order'"
                )
            coefficients[StencilTerm(CROSS, i, j)] = diffusion[i, j] * (2 * per_index[i] * per_index[j])
        return coefficients, per_index

    def _drift_terms(self, i: int, f: Node, d: Node) -> dict[StencilTerm, Node]:
        """Return the drift along an axis: as it is, or as the sum of one that is up and one that is down.

        The damping goes with |f|. Where f changes sign that has a kink, which leaves a ripple in the masses:
        no mean sees it, but a density does. The two parts are smooth, as in Lax and Friedrichs's splitting.
        """
        grid, axis = self.grid, self.grid.axes[i]
        carried = grid.frame and i in grid.frame.carried
        may_turn = (
            carried
            or axis.scale
            or self.system.drift[i].has(self.system.symbols[i], *self.system.coupling.kernels)
        )
        if f is ZERO or not (grid.least_speeds and may_turn) or grid.scheme.positive:
            return {} if f is ZERO else {StencilTerm(DRIFT, i, i): f}
        # The bend of a map turns diffusion into a drift of about this size.
        least = grid.least_speeds[i] / axis.step + (d * axis.step if axis.scale else ZERO)
        speed = graph.sqrt(f * f + least * least + _TINY)
        return {StencilTerm(DRIFT, i, i): 0.5 * (f + speed), StencilTerm(DRIFT, i, -1): 0.5 * (f - speed)}

    def _clock(self, drift: list[Node], diffusion: dict[tuple[int, int], Node], limits: list[Node]) -> Node:
        """Return the factor by which the cap slows the motion at each node."""
        if not self.grid.cap:
            return ONE
        widths = zip(self.per_index, self.grid.axes, self.grid.cap.widths, strict=True)
        per_width = [slope * (axis.step / width) for slope, axis, width in widths]
        return math.prod(map(_slowing, speeds(drift, diffusion, per_width), limits), start=ONE)


def _cells_within(axis: Axis) -> Array:
    """Return the width of each cell, or less where half of that would reach past an end."""
    room = np.inf if axis.periodic else 2 * np.minimum(axis.nodes - axis.lower, axis.upper - axis.nodes)
    return np.minimum(axis.widths, room)


def instants(inputs: Inputs) -> range:
    """Return the instants of a piece of time at which the inputs are read: both, if they vary within it."""
    return range(1 + inputs.varies)


def _slowing(speed: Node, limit: Node) -> Node:
    """Return a factor that is 1 up to the limit. Beyond it, the slowed speed levels off smoothly."""
    if speed is ZERO:
        return ONE
    excess = graph.larger(speed * (1 / limit) - 1, 0)
    return (1 + excess / graph.sqrt(1 + excess * excess * _CAP_SOFTNESS**-2)) / (1 + excess)


def _fit_exponentially(coefficients: dict[StencilTerm, Node]) -> None:
    """Replace D by (|f|/2) coth(|f|/2D), as Scharfetter and Gummel do, so that all jump rates are
    positive."""
    for term in [term for term in coefficients if term.kind == DRIFT]:
        half = 0.5 * abs(coefficients[term])
        own = term._replace(kind=DIFFUSION)
        peclet = graph.clipped(half / graph.larger(coefficients[own], _TINY), *_PECLET_RANGE)
        coefficients[own] = graph.larger(half / graph.tanh(peclet), coefficients[own])
