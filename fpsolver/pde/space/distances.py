"""The distances of a law on a grid from a target, at many times at once, with their slopes in the masses.

The target's own integrals do not come from the grid, so only what is paired with the law has to lie on it:

    l2^2 = integral of rho^2 - 2 E q + integral of q^2
    kl = integral of rho log rho - E log q
    wasserstein^2 = E (x - m)^2 + var q + 2 integral of G(F(x)) dx

Here m is the target's mean, G its `partial_mean`, and F the law's distribution function.
"""

import functools
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.core.probes import Distance
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import Boundary
from fpsolver.core.targets import TargetLaw
from fpsolver.expressions.functions import TIME, Finite
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import Frame
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import along
from fpsolver.pde.space.tables import against_nodes, cost_table, sampled_table, states_at
from fpsolver.pde.space.walls import smoothing

# The logarithm of a mass levels off under this, where the masses are round-off.
_NO_MASS = 1e-15
# The law reaches a place where the target is zero if it has this mass there, and so many times its ripples.
_STRAY, _OVER_RIPPLES = 1e-9, 10.0
# The distribution function is interpolated at so many points in each cell.
_CELL_POINTS = 8
# The margin on the part of a sum that lies in the shortest waves.
_ALIASING_SAFETY, _WAVE_ORDER = 5.0, 8


class Measurement(NamedTuple):
    """For each time: a value, the `size` of its terms, and a bound on its `aliasing`.

    `influence` is its derivative in the masses, and broadcasts against (times, *nodes).
    """

    values: Array
    influence: Array
    size: Array
    aliasing: Array


def keeps_apart(frame: Frame | None, target: TargetLaw) -> bool:
    """Return whether a frame mixes no other state into those of a target."""
    held = (
        [frame.states[i].symbol in target.symbols for i in frame.carried] if frame and frame.coupled else []
    )
    return all(held) or not any(held)


class GridDistance:
    """One distance on one grid. Its tables have the shape (times, *nodes), with no length on other states."""

    def __init__(self, grid: Grid, distance: Distance) -> None:
        self._grid = grid
        self._kind = distance.kind
        self._target = distance.target
        names = [axis.name for axis in grid.axes]
        self._held = [names.index(state.name) for state in distance.target.states]
        self._every = tuple(range(1, 1 + len(names)))
        self._others = tuple(1 + i for i in range(len(names)) if i not in self._held)
        self._tables = functools.lru_cache(maxsize=2)(self._tables_at)
        assert keeps_apart(grid.frame, distance.target)

    def _summed(self, table: Array) -> Array:
        return table.sum(axis=self._every)

    def _smoothed(self, table: Array, *, transposed: bool = False) -> Array:
        for i in (i for i in self._held if self._grid.axes[i].walled):
            matrix = smoothing(self._grid.axes[i], self._grid.scheme_name)
            table = along((matrix.T if transposed else matrix).dot, table, 1 + i)
        return table

    @cached_property
    def _weights(self) -> Array:
        """Those of a quadrature in the indices."""
        grid = self._grid
        return np.asarray(math.prod(grid.along(i, grid.volumes[i] / grid.axes[i].widths) for i in self._held))

    def _tables_at(self, times: bytes) -> tuple[Array, Array, Any]:
        """Return the volume of each cell, what the law is paired with, and where the target is zero."""
        grid, target, t = self._grid, self._target, np.frombuffer(times)
        cells = np.asarray(math.prod(grid.along(i, grid.axes[i].widths) for i in self._held))[None]
        if grid.frame:
            cells = cells * grid.frame.dilation(against_nodes(grid, t), states_at(grid, t), self._held)
        log_mass = against_nodes(grid, target.norms(t).log_mass)
        if self._kind == "l2":
            return (
                cells,
                np.nan_to_num(cost_table(grid, target.density, {TIME: t})) / np.exp(log_mass),
                cells < 0,
            )
        barred = (
            ~np.isfinite(sampled_table(grid, target.logarithm, {TIME: t})) if target.vanishes else cells < 0
        )
        return cells, cost_table(grid, Finite(target.logarithm), {TIME: t}) - log_mass, barred

    def measure(self, masses: Array, t: Array) -> Measurement:
        """Return the distance of the survivors, whose masses have the shape (times, *nodes)."""
        marginal = masses.sum(axis=self._others, keepdims=True)
        alive = against_nodes(self._grid, self._summed(marginal))
        shares = marginal / alive
        found = (self._transport if self._kind == "wasserstein" else self._of_densities)(shares, t)
        # A square may come out just under zero. Its size is then as near the truth, and has a root.
        signs = np.where((found.values < 0) & (self._kind != "kl"), -1.0, 1.0)
        centred = found.influence - against_nodes(self._grid, self._summed(found.influence * shares))
        return found._replace(
            values=signs * found.values, influence=against_nodes(self._grid, signs) * centred / alive
        )

    def _of_densities(self, shares: Array, t: Array) -> Measurement:
        cells, paired, barred = self._tables(t.tobytes())
        norms = self._target.norms(t)
        smooth = self._smoothed(shares)
        if self._kind == "l2":
            own, slopes, paired, constant = smooth**2 / cells, 2 * smooth / cells, 2 * paired, norms.square
        else:
            sizes: Any = np.hypot(smooth, _NO_MASS)
            logs = np.log(sizes / cells)
            own, slopes = smooth * logs, logs + (smooth / sizes) ** 2
            ripples = -self._summed(np.minimum(smooth, 0))
            constant = np.where(self._summed(shares * barred) > _STRAY + _OVER_RIPPLES * ripples, np.inf, 0.0)
        size = self._summed(np.abs(own) + np.abs(paired * shares)) + np.nan_to_num(constant, posinf=0)
        aliasing = norms.doubt * (size + (self._kind == "kl"))
        for i in self._held:
            waves = (np.diff(each, _WAVE_ORDER, axis=1 + i) for each in (slopes - paired, smooth))
            aliasing = aliasing + _ALIASING_SAFETY * self._summed(np.abs(math.prod(waves))) / 4**_WAVE_ORDER
        return Measurement(
            self._summed(self._weights * own - paired * shares) + constant,
            self._smoothed(self._weights * slopes, transposed=True) - paired,
            size,
            aliasing,
        )

    @cached_property
    def _distribution(self) -> tuple[Any, Any, Array, Array]:
        """The maps from the masses to those in the cells, and from F on their edges to F at Gauss's points.

        Then come the places of those points on the axis, and their weights in its coordinate.
        """
        axis, reach = self._grid.axes[self._held[0]], self._grid.scheme.reach
        edges = np.arange(axis.points + 1) - 0.5
        index, weights = gauss(edges[:-1], edges[1:], _CELL_POINTS)
        in_cells = scipy.sparse.kron(scipy.sparse.eye_array(axis.points), weights[:1])
        to_cells = (
            in_cells
            @ _interpolation(axis.points, index.ravel(), reach)
            @ smoothing(axis, self._grid.scheme_name)
        )
        z = axis.position(index.ravel())
        return (
            to_cells,
            _interpolation(axis.points + 1, index.ravel() + 0.5, reach),
            z,
            weights.ravel() * axis.width_at(z),
        )

    def _places(self, z: Array, t: Array) -> tuple[Array, Any]:
        """Return the state at some coordinates of its axis, and its slope in them: shape (times, places)."""
        (i,), frame = self._held, self._grid.frame
        if not frame:
            return np.tile(z, (len(t), 1)), 1.0
        x = frame.to_states(t[:, None], [z] * len(self._grid.axes))
        return np.broadcast_to(x[i], (len(t), len(z))), frame.dilation(t[:, None], x, self._held)

    def _transport(self, shares: Array, t: Array) -> Measurement:
        to_cells, to_points, z, weights = self._distribution
        axis = self._grid.axes[self._held[0]]
        masses = shares.reshape(len(t), -1)
        below = np.pad(np.cumsum(to_cells @ masses.T, axis=0), ((1, 0), (0, 0)))
        distribution = (to_points @ (below / below[-1])).T
        quantiles = [self._target.quantiles(float(each)) for each in t]
        partial, moved = np.swapaxes(
            [q.partial_mean(row) for q, row in zip(quantiles, distribution, strict=True)], 0, 1
        )
        means, variances = np.array([(q.mean, q.variance) for q in quantiles]).T
        lengths = 2 * weights * self._places(z, t)[1]
        nodes, dilation = self._places(axis.nodes, t)
        squares = (nodes - means[:, None]) ** 2
        size = (squares * masses).sum(axis=1) + variances

        on_edges = to_points.T @ (lengths * moved).T / below[-1]
        on_edges[-1] -= (lengths * moved * distribution).sum(axis=1) / below[-1]
        influence = squares + (to_cells.T @ np.cumsum(on_edges[:0:-1], axis=0)[::-1]).T
        ripples = np.abs(np.minimum(self._smoothed(shares).reshape(masses.shape), 0))
        spread = np.nan_to_num(np.sqrt(variances), posinf=0)
        aliasing = 2 * spread * (ripples * axis.widths * dilation).sum(axis=1) + np.finfo(float).tiny
        values = size + (lengths * partial).sum(axis=1)
        return Measurement(values, influence.reshape(shares.shape), np.nan_to_num(size, posinf=0), aliasing)


def _interpolation(count: int, index: Array, reach: int) -> Any:
    """Return the sparse matrix from the values on so many even nodes to those at some indices."""
    weights, nodes = Axis("", 0, 1, count, (Boundary.OPEN,) * 2).interpolation(index, reach, ghosts=0)
    starts = np.arange(0, weights.size + 1, 2 * reach)
    return scipy.sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(index), count))
