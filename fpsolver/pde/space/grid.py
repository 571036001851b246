"""A product of axes, and how values on it lie in memory.

A field is one flat vector that includes ghost nodes, so that a stencil is a single long loop with
constant strides. Masses have zero ghosts, so a pairing <masses, function> is a plain dot product.
"""

import ctypes
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.stencils import GHOSTS, HIGH_ORDER, SCHEMES, Scheme

_LANES = 8


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line; a vector load across two lines costs double."""
    count = math.prod(shape)
    spare = np.zeros(count + _LANES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) // 8 % _LANES
    return spare[start : start + count].reshape(shape)


def _whole_lanes(count: int) -> int:
    return -(-count // _LANES) * _LANES


@dataclass(frozen=True)
class Grid:
    """`time_factor` multiplies the number of time steps that stability alone would need."""

    axes: tuple[Axis, ...]
    scheme_name: str = HIGH_ORDER.name
    time_factor: float = 1.0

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
        found = [axis.widths.copy() for axis in self.axes]
        for axis, lengths in zip(self.axes, found, strict=True):
            lengths[:5] *= self.scheme.wall_volumes(axis.ends[0])
            lengths[:-6:-1] *= self.scheme.wall_volumes(axis.ends[1])
        return found

    @property
    def cells(self) -> Array:
        """The volume that each node stands for."""
        return np.asarray(math.prod(self.along(i, lengths) for i, lengths in enumerate(self.volumes)))

    def along(self, axis: int, vector: Array) -> Array:
        return vector.reshape([-1 if i == axis else 1 for i in range(len(self.axes))])

    def with_axis(self, i: int, axis: Axis) -> "Grid":
        return replace(self, axes=(*self.axes[:i], axis, *self.axes[i + 1 :]))

    def with_points(self, points: tuple[int, ...]) -> "Grid":
        return replace(self, axes=tuple(a.with_points(n) for a, n in zip(self.axes, points, strict=True)))

    def scaled(self, i: int, factor: float) -> "Grid":
        return self.with_axis(i, self.axes[i].with_points(self.axes[i].points * factor))

    def covering(self, other: "Grid") -> "Grid":
        """A grid with the box of both, and about the finer of their spacings."""
        axes = []
        for mine, theirs in zip(self.axes, other.axes, strict=True):
            low, high = min(mine, theirs, key=lambda a: a.lower), max(mine, theirs, key=lambda a: a.upper)
            finer = min(mine, theirs, key=lambda a: a.widths.min())
            both = replace(finer, lower=low.lower, upper=high.upper, ends=(low.ends[0], high.ends[1]))
            axes.append(both.with_points(both.points * both.step / finer.step))
        return replace(self, axes=tuple(axes))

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
        margin = _whole_lanes(GHOSTS * sum(sorted(self.strides)[-2:]))
        return margin, margin + math.prod(self._stored_shape)

    @cached_property
    def size(self) -> int:
        return sum(self.span)

    def padded(self, flat: Array) -> Array:
        """A view of nodes and ghosts, with the axes in the problem's order."""
        stored = flat[slice(*self.span)].reshape(self._stored_shape)
        return stored.transpose(np.argsort(self.order))[tuple(slice(n + 2 * GHOSTS) for n in self.shape)]

    def inner(self, flat: Array) -> Array:
        """A view of the nodes alone, of shape `shape`."""
        return self.padded(flat)[(slice(GHOSTS, -GHOSTS),) * len(self.axes)]

    def field(self, values: Any = None) -> Array:
        """A new flat vector, zero but for `values` on the nodes."""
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
        return [_extension(axis, self.scheme) for axis in self.axes]

    def lost(self, padded: Array) -> Array:
        """Of mass that lies on ghosts, the part that each wall absorbs: shape (axes, 2)."""
        losses = np.zeros((len(self.axes), 2))
        for i in reversed(range(len(self.axes))):
            kept = self.extensions[i].sum(axis=1)
            loss = padded.reshape(-1, kept.size).sum(axis=0) * (1 - kept)
            losses[i] = loss[:GHOSTS].sum(), loss[-GHOSTS:].sum()
            padded = padded @ kept
        return losses


def _extension(axis: Axis, scheme: Scheme) -> Any:
    n = axis.points
    ghost, node = np.indices((GHOSTS, 5)).reshape(2, -1)
    if axis.periodic:
        rows = np.arange(n + 2 * GHOSTS)
        columns, weights = (rows - GHOSTS) % n, np.ones(rows.size)
    else:
        rows = np.concatenate([GHOSTS - 1 - ghost, GHOSTS + np.arange(n), n + GHOSTS + ghost])
        columns = np.concatenate([node, np.arange(n), n - 1 - node])
        lower, upper = (scheme.ghost_weights(end).ravel() for end in axis.ends)
        weights = np.concatenate([lower, np.ones(n), upper])
    used = weights != 0
    return scipy.sparse.csr_array((weights[used], (rows[used], columns[used])), shape=(n + 2 * GHOSTS, n))
