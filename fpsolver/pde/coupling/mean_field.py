"""The averages of a coupling as one vector: its means, its fluxes, and the nodes of each of its fields."""

import functools
import math
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.complaints import not_finite
from fpsolver.core.reactions import slight_changes
from fpsolver.expressions.functions import TIME
from fpsolver.pde.space.pairs import PairMatrix
from fpsolver.pde.space.tables import cost_table
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper

# An average that hardly differs between members has this share of its value as its size.
_LEAST_SPREAD = 0.01
# An average is faint under this share of its mean over the whole box.
_FAINT = 0.01
# A flux counts as no smaller than this share of the mass in one horizon.
_LEAST_FLUX = 1e-3


class MeanField:
    """Reads the averages off the masses of a stepper's grid. Laws are flat vectors, with a row for each time.

    means, fluxes, fields:  the places of each kind in the vector
    leaving:                which columns of the stepper's integrals add up to each flux
    """

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._system = system = stepper.system
        self._grid = grid = stepper.grid
        coupling = system.coupling
        self.pairs = [PairMatrix(grid, kernel, stepper.budget) for kernel in coupling.kernels.values()]
        self._counts = [1] * len(coupling.uniform) + [math.prod(each.shape) for each in self.pairs]
        ends = np.cumsum([0, *self._counts]).tolist()
        self.size = ends[-1]
        self.means = slice(len(coupling.means))
        self.fluxes = slice(len(coupling.means), len(coupling.uniform))
        self.uniform = slice(len(coupling.uniform))
        self.fields = [slice(*ends[k : k + 2]) for k in range(len(coupling.uniform), len(self._counts))]
        self.delays = [flux.delay for flux in coupling.fluxes.values()]
        self.leaving = np.zeros((stepper.equation.columns, len(coupling.fluxes)))
        for k, flux in enumerate(coupling.fluxes.values()):
            self.leaving[list(map(system.tallies.index, system.exits_of(flux.state))), k] = 1
        self._instant = Schedule.instant(system, grid, 0.0)
        self._columns = self._instant.columns_of(coupling.uniform)
        self._moves = bool(grid.frame) or any(each.has(TIME) for each in coupling.means.values())
        self._cached = functools.lru_cache(maxsize=3)(self._features_at)
        self._off_grid = np.setdiff1d(np.arange(grid.size), grid.unknowns) if self.pairs else np.empty(0, int)
        self._least_sizes: Array | None = None
        if not all(np.isfinite(pair.at(0.0).sum()) for pair in self.pairs):
            raise system.refusal(
                "an average over x' is not finite where the law lives; soften it, as in "
                "1/sqrt((x' - x)^2 + 0.01)"
            )

    def _features_at(self, t: float) -> Array:
        grid, features = self._grid, self._system.coupling.means.values()
        table = np.zeros((len(features), *grid.shape))
        for row, feature in zip(table, features, strict=True):
            row[...] = cost_table(grid, feature, {TIME: np.array([t])})[0]
        if (bad := np.argwhere(~np.isfinite(table))).size:
            point = [axis.nodes[j] for axis, j in zip(grid.axes, bad[0, 1:], strict=True)]
            raise not_finite(self._system, t, grid.frame.to_states(t, point) if grid.frame else point)
        return self.stepper.exits.as_rows(table) if len(table) else np.zeros((0, grid.size))

    def features(self, t: float) -> Array:
        """Return the rows whose products with the masses are the means."""
        return self._cached(t if self._moves else 0.0)

    def of_laws(self, laws: Array, times: Array) -> Array:
        """Return the vector at each time, with zeros for the fluxes."""
        found = np.zeros((len(laws), self.size))
        if self._moves:
            found[:, self.means] = [self.features(t) @ law for t, law in zip(times, laws, strict=True)]
        else:
            found[:, self.means] = laws @ self.features(0.0).T
        if self.pairs:
            for row, masses, t in zip(found, self.stepper.exits.on_nodes(laws), times, strict=True):
                for own, pair in zip(self.fields, self.pairs, strict=True):
                    row[own] = pair.field(masses, t).ravel()
        return found

    def at_once(self, mu: Array, t: float) -> Array:
        """Return the vector of one law, with the fluxes that it has under the loaded coefficients."""
        (found,) = self.of_laws(mu[None], np.array([t]))
        if self.delays:
            found[self.fluxes] = self.stepper.rates(mu) @ self.leaving
        return found

    def on_laws(self, weights: Array, times: Array) -> Array:
        """Return the derivative of sum(weights * of_laws) in each law."""
        rows = np.array([own[self.means] @ self.features(t) for own, t in zip(weights, times, strict=True)])
        if self.pairs:
            felt = np.zeros((len(times), *self._grid.shape))
            for row, own, t in zip(felt, weights, times, strict=True):
                for places, pair in zip(self.fields, self.pairs, strict=True):
                    row += pair.pullback(own[places].reshape(pair.shape), t)
            rows += self.stepper.exits.as_rows(felt)
        return rows

    def felt_by(self, pieces: Schedule, averages: Array) -> Schedule:
        """Write the averages of two instants into some pieces, and return those with their fields."""
        pieces.table[:, self._columns] = averages[:, self.uniform]
        if not self.pairs:
            return pieces
        rows = self._field_rows(averages)
        return replace(pieces, fields=np.broadcast_to(rows, (len(pieces), *rows.shape)))

    def load(self, averages: Array) -> None:
        """Load the coefficients under averages that hold still."""
        self.stepper.load(self.felt_by(self._instant, np.tile(averages, (2, 1))))

    def _field_rows(self, averages: Array) -> Array:
        """Return the fields of two instants as the stepper reads them, with a value off the nodes too."""
        table = np.empty((len(averages), len(self.pairs), *self._grid.shape))
        for k, (places, pair) in enumerate(zip(self.fields, self.pairs, strict=True)):
            table[:, k] = averages[:, places].reshape(-1, *pair.shape)
        table = table.reshape(-1, *self._grid.shape)
        rows = self.stepper.exits.as_rows(table)
        rows[:, self._off_grid] = table[(slice(None), *(n // 2 for n in self._grid.shape), None)]
        return rows

    def from_field_rows(self, slopes: Array) -> Array:
        """Return the derivative in the vectors of two instants, from that in the stepper's rows of fields."""
        found = np.zeros((2, self.size))
        table = self.stepper.exits.on_nodes(slopes).reshape(2, -1, *self._grid.shape)
        for k, (places, pair) in enumerate(zip(self.fields, self.pairs, strict=True)):
            summed = tuple(1 + i for i, n in enumerate(pair.shape) if n == 1)
            found[:, places] = table[:, k].sum(axis=summed).reshape(2, -1)
        return found

    def sizes(self, mu: Array, t: float, averages: Array, lasting: float = 1.0) -> Array:
        """Return a size for each symbol, to measure its errors by. A flux counts by a `lasting` share."""
        means = averages[self.means]
        # A standard deviation would dwarf a mean that lies in the tail, which could then be far off.
        spreads = np.abs(np.abs(self.features(t) - means[:, None]) @ mu) + _LEAST_SPREAD * np.abs(means)
        fluxes = lasting * np.abs(averages[self.fluxes]) + _LEAST_FLUX / self._system.horizon
        fields = self.gist(averages, np.abs(mu))[self.uniform.stop :]
        fields += [pair.size(self._grid.inner(mu), t) for pair in self.pairs]
        sizes = np.concatenate([spreads, fluxes, fields]) + np.finfo(float).tiny ** 0.5
        if self._least_sizes is None:
            self._least_sizes = self._slight(sizes, self.gist(averages, mu), t)
        return np.maximum(sizes, self._least_sizes)

    def _slight(self, sizes: Array, averages: Array, t: float) -> Array:
        """Return sizes that matter little. An average that is still far less follows the noise of a tail."""
        grid, in_box = self._grid, np.zeros_like(sizes)
        in_box[self.means] = np.abs(self.features(t)).mean(axis=1)
        in_box[self.uniform.stop :] = [np.abs(pair.at(t)).mean() for pair in self.pairs]
        if not (largest := _FAINT * in_box * (sizes < _FAINT * in_box)).any():
            return largest
        ends = np.ix_(*([axis.lower, axis.upper] for axis in grid.axes))
        lengths = [np.ptp(x) for x in (grid.frame.to_states(t, ends) if grid.frame else ends)]
        return slight_changes(self._system, averages, np.array(lengths), largest)

    def spread(self, sizes: Array) -> Array:
        """Return a number for each symbol as one for each place of the vector."""
        return np.repeat(sizes, self._counts) if self.pairs else sizes

    def gist(self, averages: Array, mu: Array) -> Array:
        """Return a number for each symbol that any grid can compare: a field has its mean magnitude."""
        masses = self._grid.inner(mu) if self.pairs else mu
        fields = (
            np.abs(averages[own]).reshape(pair.shape)
            for own, pair in zip(self.fields, self.pairs, strict=True)
        )
        return np.concatenate([averages[self.uniform], [(each * masses).sum() for each in fields]])
