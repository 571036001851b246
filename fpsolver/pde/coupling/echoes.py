"""How the fluxes that a slice feels follow from what the walls have taken, on it and on those before."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.stepping.schedule import MAGNUS

_PIECE_EDGES = np.array([[0], [0.5], [1]])


class Echo(NamedTuple):
    """The weights of the mean fluxes on some pieces in the fluxes at the two Gauss points of one slice.

    own:      those of the slice's own pieces, with the shape (Gauss points, pieces, fluxes)
    earlier:  for each delayed flux its number, the earlier slices that count, and their weights, with the
              shape (Gauss points, slices, pieces)
    """

    own: Array
    earlier: list[tuple[int, slice, Array]]


class Echoes:
    """Knows the `starts` and the `lengths` of the slices so far."""

    def __init__(self, delays: Sequence[float]) -> None:
        self.starts: list[float] = []
        self.lengths: list[float] = []
        self._delayed = [(k, delay) for k, delay in enumerate(delays) if delay]
        self._at_once = np.repeat(MAGNUS[..., None], len(delays), axis=2)

    def of(self, start: float, length: float, count: int) -> Echo:
        """Return the echo of a slice that comes after so many others."""
        own, earlier = self._at_once.copy(), []
        for k, delay in self._delayed:
            first = max(bisect.bisect(self.starts, start - delay, hi=count) - 1, 0)
            heard = slice(first, bisect.bisect(self.starts, start + length - delay, hi=count))
            starts, lengths = np.array([[*self.starts[heard], start], [*self.lengths[heard], length]])
            shares = np.clip((start - delay + length * _PIECE_EDGES - starts) / lengths, 0, 1)
            tilt = shares * (shares - 1)
            so_far = np.stack([shares / 2 - tilt, shares / 2 + tilt], axis=2) * lengths[:, None]
            weights = np.tensordot(MAGNUS, np.diff(so_far, axis=0) * (2 / length), 1)
            own[..., k] = weights[:, -1]
            earlier.append((k, heard, weights[:, :-1]))
        return Echo(own, earlier)
