"""The distances of a law on a lattice from a target, to the second order, with their slopes in the masses."""

import functools
import math
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.targets import TargetLaw
from fpsolver.expressions.functions import TIME, Finite
from fpsolver.expressions.numeric import values
from fpsolver.pde.bellman.lattice import Lattice

# The logarithm of the mass on a node levels off under this, where the masses are ripples.
_NO_MASS = 1e-10
# The law reaches a place where the target is zero if it has this mass there.
_STRAY = 1e-6
# The mass in a tail of this share is all sent to one place, or its ripples would make the prices wild.
_TAIL = 1e-7
_SMOOTHING = np.array([0.25, 0.5, 0.25])


def _floored(shares: Array) -> Array:
    return np.maximum(shares, 0) + _NO_MASS


class LatticeTarget:
    """A target on one lattice. Masses have the shape (times, nodes), and so do their slopes.

    *Shares* are the survivors' masses on the states of the target: the shape is (times, *nodes), with no
    length along the other states. Mass that waits for its reset is left out.
    """

    def __init__(self, lattice: Lattice, target: TargetLaw) -> None:
        self._lattice = lattice
        self._target = target
        symbols = lattice.system.symbols
        self._held = [symbols.index(symbol) for symbol in target.symbols]
        self.axes = [lattice.axes[i] for i in sorted(self._held)]
        self._every = tuple(range(1, 1 + len(symbols)))
        self._others = tuple(1 + i for i in range(len(symbols)) if i not in self._held)
        self.volumes = np.asarray(
            math.prod(np.ix_(*(each.widths for each in lattice.axes))[i] for i in self._held)
        )
        self._tables = functools.lru_cache(maxsize=8)(self._averages)

    def summed(self, table: Array) -> Any:
        return table.sum(axis=self._every, keepdims=True)

    def _averages(self, logarithm: bool, times: bytes) -> Array:
        """Return the density of the target, or its logarithm, as a mean over each cell."""
        target = self._target
        t = np.frombuffer(times)[: None if target.moves else 1]
        log_mass = target.norms(t).log_mass.reshape(-1, *[1] * len(self._every))
        expression = Finite(target.logarithm if logarithm else target.density)
        table = self._lattice.averaged(expression, t, self._held)
        return table - log_mass if logarithm else table / np.exp(log_mass)

    def goal(self, t: float) -> Array:
        """Return the shares that the target has. They add up to one, for a box may leave a tail out."""
        masses = self._tables(False, np.array([t]).tobytes()) * self.volumes
        return masses / max(masses.sum(), _NO_MASS)

    def shares(self, masses: Array) -> tuple[Array, Array]:
        """Return them, and the mass that they are shares of."""
        marginal = self._lattice.shaped(masses).sum(axis=self._others, keepdims=True)
        return marginal / (alive := self.summed(marginal)), alive

    def on_held(self, functions: Array) -> Array:
        """Return functions of the target's states in the shape of the shares, from values on all nodes."""
        return self._lattice.shaped(functions).mean(axis=self._others, keepdims=True)

    def in_masses(self, slopes: Array, shares: Array, alive: Array) -> Array:
        """Return the slopes of a function in the masses, from those in the shares."""
        lattice = self._lattice
        table = np.zeros((len(shares), lattice.size))
        centred = (slopes - self.summed(slopes * shares)) / alive
        table[:, : lattice.inside] = np.broadcast_to(centred, (len(shares), *lattice.shape)).reshape(
            len(shares), -1
        )
        return table

    def smoothed(self, table: Array) -> Array:
        """Return a table like the shares without what alternates from node to node. This map is symmetric."""
        for i in self._held:
            ends = [(j == 1 + i,) * 2 for j in range(table.ndim)]
            padded = np.pad(table, np.array(ends, int), "wrap" if self._lattice.axes[i].periodic else "edge")
            table = np.lib.stride_tricks.sliding_window_view(padded, 3, 1 + i) @ _SMOOTHING
        return table

    def moved_onto(self, masses: Array, goal: Array) -> Array:
        """Return masses whose shares are those of a goal. The other states keep their law on each node."""
        shaped = np.abs(self._lattice.shaped(masses[None])) + np.finfo(float).tiny
        moved = shaped / shaped.sum(axis=self._others, keepdims=True) * goal * self.shares(masses[None])[1]
        return np.append(moved, masses[self._lattice.inside :])

    def missed(self, masses: Array, t: float) -> float:
        """Return the square of the L2 distance from the `goal`, as far as the lattice can tell."""
        return float(((self.shares(masses[None])[0] - self.goal(t)) ** 2 / self.volumes).sum())

    def distance(self, kind: str, masses: Array, t: Array) -> tuple[Array, Array]:
        """Return a distance as its probe has it, and its slopes."""
        shares, alive = self.shares(masses)
        if kind == "l2":
            target = self._tables(False, t.tobytes())
            slopes = 2 * (shares / self.volumes - target)
            found = self.summed(shares * (slopes / 2 - target)).ravel() + self._target.norms(t).square
        elif kind == "kl":
            target = self._tables(True, t.tobytes())
            slopes = np.log(_floored(shares) / self.volumes) - target
            found = self.summed(np.maximum(shares, 0) * slopes).ravel() + np.where(
                self._strays(shares, t), np.inf, 0
            )
        else:
            found, slopes = self._transport(shares, t)
        signs = np.where((found < 0) & (kind != "kl"), -1.0, 1.0)
        return signs * found, signs[:, None] * self.in_masses(slopes, shares, alive)

    def _strays(self, shares: Array, t: Array) -> Any:
        if not self._target.vanishes:
            return False
        nodes = np.ix_(t, *(ticks.distinct for ticks in self._lattice.axes))
        at = (nodes[0], *(nodes[1 + i] for i in self._held))
        barred = ~np.isfinite(values([self._target.logarithm], (TIME, *self._target.symbols), *at)[0])
        return self.summed(shares * (barred & (self._tables(False, t.tobytes()) == 0))).ravel() > _STRAY

    def _transport(self, shares: Array, t: Array) -> tuple[Array, Array]:
        """Return the exact distance of the masses as atoms, by the formula that a grid uses."""
        x = self._lattice.axes[self._held[0]].nodes
        found, slopes = np.zeros(len(t)), np.zeros((len(t), len(x)))
        for k, masses in enumerate(shares.reshape(len(t), -1)):
            quantiles = self._target.quantiles(float(t[k]))
            partial, _ = quantiles.partial_mean(below := masses.cumsum()[:-1])
            _, moved = quantiles.partial_mean(below.clip(_TAIL, 1 - _TAIL))
            squares = (x - quantiles.mean) ** 2
            found[k] = squares @ masses + quantiles.variance + 2 * np.diff(x) @ partial
            rises = np.append(0, np.cumsum(np.diff(squares) - 2 * np.diff(x) * moved))
            slopes[k] = rises - rises[masses.argmax()]
        return found, slopes.reshape(shares.shape)
