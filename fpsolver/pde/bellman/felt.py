"""What the members of a coupled population feel on one mesh, and how that is carried to the next."""

from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.bellman.lattice import Lattice


class Felt(NamedTuple):
    """What the members feel on each step. The averages have one more row, for the horizon.

    uniform:  the means and the fluxes, with the shape (steps + 1, averages)
    fields:   with the shape (steps + 1, fields, nodes)
    charges:  a planner's price for each uniform average, in unit time
    sources:  its charges for all the fields, on the nodes; there are no columns without fields
    """

    uniform: Array
    fields: Array
    charges: Array
    sources: Array

    @property
    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Array) -> "Felt":
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Felt(*(part.reshape(own.shape) for part, own in zip(parts, self, strict=True)))


class Remembered(NamedTuple):
    """What was `felt` on one lattice at some `times`, to start the next mesh from.

    `magnification` is the most that a guess has been off, over its residual. Near a transition it is large.
    """

    lattice: Lattice
    times: Array
    felt: Felt
    magnification: float

    def on(self, lattice: Lattice, times: Array) -> Felt:
        def carried(table: Array, count: int) -> Array:
            places = np.interp(times[:count], self.times[: len(table)], np.arange(len(table)))
            first = np.minimum(places.astype(int), len(table) - 2)
            return table[first] + (np.diff(table, axis=0)[first].T * (places - first)).T

        def on_nodes(table: Array) -> Array:
            if not table.size:
                return np.zeros((*table.shape[:-1], lattice.size * bool(table.shape[-1])))
            rows = lattice.resampled(self.lattice, table.reshape(-1, table.shape[-1]))
            return rows.reshape(*table.shape[:-1], -1)

        uniform, fields, charges, sources = self.felt
        count = len(times)
        return Felt(
            carried(uniform, count),
            on_nodes(carried(fields, count)),
            carried(charges, count - 1),
            on_nodes(carried(sources, count - 1)),
        )
