"""A product of axes, and how values on it lie in memory.

A field is one flat vector that includes ghost nodes, so that a stencil is a single long loop with
constant strides. Masses have zero ghosts, so a pairing <masses, function> is a plain dot product.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fpsolver.arrays import LANES, Array, Indices, aligned_zeros
from fpsolver.core.states import Boundary
from fpsolver.core.terms import Wall
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import Frame
from fpsolver.pde.space.stencils import GHOSTS, HIGH_ORDER, SCHEMES, Scheme

# A queue has one place for every so many nodes of its axis, within these limits.
_NODES_PER_WAIT, _FEWEST_WAITS, _MOST_WAITS = 6, 3, 64
# Mass is rarely this much faster than the cap.
_HIGHER_CAP = 1.3


def _whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


@dataclass(frozen=True, eq=False)
class Cap:
    """A limit on the speed of the flow at each of some `times`, past which drift and diffusion are slowed.

    With w the `widths` of the cells in their even coordinates, the two `speeds` are sum |f_i| / w_i and sum
    D_ii / w_i^2.
    """

    widths: Array
    times: Array
    speeds: Array

    def over(self, starts: Array, stops: Array) -> Array:
        """Return the largest speeds at the times within and around each stretch, with the shape (stretches,
        2).
        """
        first = np.maximum(np.searchsorted(self.times, starts, "right") - 1, 0)
        last = np.minimum(np.searchsorted(self.times, stops), len(self.times) - 1)
        padded = np.vstack([self.speeds, self.speeds[-1]])
        return np.maximum.reduceat(padded, np.column_stack([first, last + 1]).ravel())[::2]


@dataclass(frozen=True)
class Grid:
    """The nodes, the scheme and the length of the time steps: all the settings of one solve.

    frame:         moves some axes with the law. Those axes are in the frame's own coordinates
    time_factor:   multiplies the number of time steps that stability alone would need
    slice_factor:  multiplies the number of slices over which coefficients that follow time are averaged
    queues:        the axis of each wall behind which mass waits before it comes back
    least_speeds:  for each axis, the speed in its even coordinate under which damping does not fall, if any
    """

    axes: tuple[Axis, ...]
    scheme_name: str = HIGH_ORDER.name
    time_factor: float = 1.0
    slice_factor: float = 1.0
    frame: Frame | None = None
    cap: Cap | None = None
    queues: tuple[int, ...] = ()
    least_speeds: tuple[float, ...] = ()

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.scheme_name]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @cached_property
    def nodes(self) -> tuple[Array, ...]:
        """The nodes of each axis, shaped to broadcast against each other."""
        return np.ix_(*(axis.nodes for axis in self.axes))

    @cached_property
    def volumes(self) -> list[Array]:
        """For each axis, the length that each node stands for: mass = density times these."""
        return [axis.widths * self.scheme.volumes(axis.points, axis.ends) for axis in self.axes]

    @property
    def cells(self) -> Array:
        """The volume that each node stands for."""
        return np.asarray(math.prod(self.along(i, lengths) for i, lengths in enumerate(self.volumes)))

    def along(self, axis: int, vector: Array) -> Array:
        return vector.reshape([-1 if i == axis else 1 for i in range(len(self.axes))])

    def with_axis(self, i: int, axis: Axis) -> "Grid":
        return replace(self, axes=(*self.axes[:i], axis, *self.axes[i + 1 :]))

    def with_level_cap(self) -> "Grid":
        """Return the grid with any cap as high at all times as it is at its highest."""
        if self.cap is None:
            return self
        speeds = np.tile(self.cap.speeds.max(axis=0), (len(self.cap.times), 1))
        return replace(self, cap=replace(self.cap, speeds=speeds))

    def with_higher_cap(self) -> "Grid":
        assert self.cap is not None
        return replace(self, cap=replace(self.cap, speeds=self.cap.speeds * _HIGHER_CAP))

    def with_points(self, points: tuple[int, ...]) -> "Grid":
        return replace(self, axes=tuple(a.with_points(n) for a, n in zip(self.axes, points, strict=True)))

    def scaled(self, i: int, factor: float) -> "Grid":
        return self.with_axis(i, self.axes[i].with_points(self.axes[i].points * factor))

    def covering(self, other: "Grid") -> "Grid":
        """Return a grid with the box of both, and about the finer of their spacings."""
        axes = []
        for mine, theirs in zip(self.axes, other.axes, strict=True):
            low = min(mine, theirs, key=lambda a: a.lower)
            high = max(mine, theirs, key=lambda a: a.upper)
            finer = min(mine, theirs, key=lambda a: a.widths.min())
            both = replace(finer, lower=low.lower, upper=high.upper, ends=(low.ends[0], high.ends[1]))
            axes.append(both.with_points(both.points * both.step / finer.step))
        factors = {
            name: max(getattr(self, name), getattr(other, name)) for name in ("time_factor", "slice_factor")
        }
        return replace(self, axes=tuple(axes), **factors)

    def __str__(self) -> str:
        return " x ".join(map(str, self.shape))

    @cached_property
    def order(self) -> list[int]:
        """The axes from slowest to fastest in memory. The longest comes last, where ghosts waste least."""
        return sorted(range(len(self.axes)), key=lambda i: self.shape[i])

    @cached_property
    def _stored_shape(self) -> list[int]:
        *outer, inner = (self.shape[i] + 2 * GHOSTS for i in self.order)
        return [*outer, _whole_lanes(inner)]

    @cached_property
    def strides(self) -> list[int]:
        return [math.prod(self._stored_shape[self.order.index(i) + 1 :]) for i in range(len(self.axes))]

    @cached_property
    def span(self) -> tuple[int, int]:
        """Where the nodes and ghosts lie; the margins around them only absorb reads."""
        margin = _whole_lanes(GHOSTS * max(self.strides))
        return margin, margin + math.prod(self._stored_shape)

    def waits(self, axis: int) -> int:
        """Return how many places a queue has behind each node of a wall on this axis."""
        return int(np.clip(self.shape[axis] // _NODES_PER_WAIT, _FEWEST_WAITS, _MOST_WAITS))

    @cached_property
    def queue(self) -> slice:
        """Where the waiting mass lies: after the last margin."""
        count = sum(self.waits(i) * math.prod(self.shape) // self.shape[i] for i in self.queues)
        return slice(sum(self.span), sum(self.span) + count)

    @cached_property
    def size(self) -> int:
        return _whole_lanes(self.queue.stop)

    @cached_property
    def unknowns(self) -> Indices:
        """The places of the nodes, in C order, and then of the queue."""
        places = np.arange(self.size)
        return np.concatenate([self.inner(places).ravel(), places[self.queue]])

    def padded(self, flat: Any) -> Any:
        """Return a view of the nodes and ghosts, with the axes in the order of the states."""
        stored = flat[slice(*self.span)].reshape(self._stored_shape)
        return stored.transpose(np.argsort(self.order))[tuple(slice(n + 2 * GHOSTS) for n in self.shape)]

    def inner(self, flat: Any) -> Any:
        """Return a view of the nodes alone, of the shape `shape`."""
        return self.padded(flat)[(slice(GHOSTS, -GHOSTS),) * len(self.axes)]

    def field(self, values: Any = None) -> Array:
        """Return a new flat vector, which is zero but for `values` on the nodes."""
        flat = aligned_zeros(self.size)
        if values is not None:
            self.inner(flat)[...] = values
        return flat

    def copy(self, fields: Array) -> Array:
        copied = aligned_zeros(*fields.shape)
        copied[...] = fields
        return copied

    @cached_property
    def extensions(self) -> list[Any]:
        """For each axis, the sparse map from its n nodes to its n + 8 nodes and ghosts."""
        return [_extension(axis.points, axis.ends, self.scheme_name) for axis in self.axes]

    def missing(self, wall: Wall) -> Array:
        """Return, for each node and ghost along a wall's axis, the weight that the value on the wall has in
        it.

        A ghost's weights on the nodes sum to one less this, so it is also the share of mass that the ghost
        loses.
        """
        shares = np.zeros(self.shape[wall.axis] + 2 * GHOSTS)
        ghosts = slice(-GHOSTS, None) if wall.side else slice(GHOSTS)
        if self.axes[wall.axis].ends[wall.side] is Boundary.ABSORBING:
            shares[ghosts] = 1 - self.extensions[wall.axis].sum(axis=1)[ghosts]
        return shares


@lru_cache(maxsize=64)
def _extension(n: int, ends: tuple[Boundary, Boundary], scheme: str) -> Any:
    ghost, node = np.indices((GHOSTS, 5)).reshape(2, -1)
    if ends[0] is Boundary.PERIODIC:
        rows = np.arange(n + 2 * GHOSTS)
        columns = (rows - GHOSTS) % n
        weights = np.ones(rows.size)
    else:
        rows = np.concatenate([GHOSTS - 1 - ghost, GHOSTS + np.arange(n), n + GHOSTS + ghost])
        columns = np.concatenate([node, np.arange(n), n - 1 - node])
        lower, upper = (SCHEMES[scheme].ghost_weights(end).ravel() for end in ends)
        weights = np.concatenate([lower, np.ones(n), upper])
    used = weights != 0
    return scipy.sparse.csr_array((weights[used], (rows[used], columns[used])), shape=(n + 2 * GHOSTS, n))


class GridLaw(NamedTuple):
    """Masses on the nodes of a grid, and the work of the solve that gave them."""

    grid: Grid
    masses: Array
    work: float
