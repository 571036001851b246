"""The adjoint of a `March`: on each slice, the transpose of its fixed point.

The unknowns are the derivatives of the goal in the slice's averages. They act on the backward function as a
running cost, which is the law's term, and that function gives them anew.
"""

import numpy as np

from fpsolver.arrays import Array, largest
from fpsolver.core.secants import Secants
from fpsolver.pde.coupling.march import MOST_SWEEPS, SECANTS, SWEEP_WORK, TIGHT, March, Slice
from fpsolver.pde.stepping.schedule import MAGNUS

# The derivatives are iterated to this share of the largest so far.
_PRECISION = 100 * TIGHT


class Retreat:
    """Carries `p` back in place. It gathers the equation's rates by their `weights`.

    `masses` has the law before each piece, and p gains any `sources` at the end of each.
    """

    def __init__(self, march: March, masses: Array, p: Array, weights: Array, sources: Array) -> None:
        self._march = march
        self._mean_field = mean_field = march.mean_field
        self._stepper = mean_field.stepper
        self._masses = masses
        self._p = p
        self._weights = weights
        self._sources = sources
        self._units = mean_field.spread(march.sizes)
        self._secants = Secants(2 * mean_field.size, SECANTS)
        self._on_taken = np.zeros((len(march.slices), 2, len(mean_field.delays)))
        self._largest = 0.0

    def slopes(self) -> Array:
        """Return the slope in the free inputs at each instant of each piece, as `Stepper.unwind` does."""
        found = []
        per_time = np.zeros((2, self._mean_field.size))
        for k, each in reversed(list(enumerate(self._march.slices))):
            # The derivatives change little from one slice to the next, and are guessed to go on as they did.
            guess = per_time[0] + (per_time[0] - per_time[1]) * np.array([[1.7], [0.7]])
            on_averages, on_pieces = self._settled(k, each, guess * each.length)
            per_time = on_averages / each.length
            found.append(on_pieces)
        return np.concatenate(found[::-1])

    def _settled(self, k: int, own: Slice, on_averages: Array) -> tuple[Array, Array]:
        fluxes = self._mean_field.fluxes
        echo = self._march.echoes.of(own.start, own.length, k)
        self._secants.begin()
        for _ in range(MOST_SWEEPS):
            on_taken = self._on_taken[k] + np.einsum("gpk,gk->pk", echo.own, on_averages[:, fluxes])
            p = self._stepper.grid.copy(self._p)
            found, on_pieces = self._swept(k, own, p, on_averages, on_taken)
            found[:, fluxes] *= own.averages[:, fluxes] > 0
            residual = ((found - on_averages) * self._units).ravel() / own.length
            self._largest = max(self._largest, largest(found * self._units) / own.length)
            step = self._secants.step((on_averages * self._units).ravel() / own.length, residual)
            if not largest(np.concatenate((step, residual))) > _PRECISION * self._largest:
                break
            on_averages = on_averages + step.reshape(2, -1) * own.length / self._units
        self._p[:] = p
        for j, heard, weights in echo.earlier:
            self._on_taken[heard, :, j] += np.tensordot(found[:, fluxes.start + j], weights, 1)
        return found, on_pieces

    def _swept(
        self, k: int, own: Slice, p: Array, on_averages: Array, on_taken: Array
    ) -> tuple[Array, Array]:
        """Carry p back over a slice. Return the derivatives in its averages, and in its free inputs."""
        mean_field, stepper = self._mean_field, self._stepper
        stepper.budget.spend(2 * SWEEP_WORK)
        on_laws = MAGNUS @ mean_field.on_laws(on_averages, own.pieces.times[0]) * (2 / own.length)
        on_columns = on_taken @ mean_field.leaving.T * (2 / own.length)
        found = np.zeros_like(on_averages)
        on_pieces = []
        for j in (1, 0):
            piece, number = own.pieces[j : j + 1], 2 * k + j
            p += self._sources[number] if len(self._sources) else 0
            weights = self._weights + stepper.with_source(on_laws[j], on_columns[j])
            _, fillings = stepper.taped(piece, stepper.grid.copy(self._masses[number]))
            on_pieces.append(stepper.unwind(piece, fillings, p, weights))
            on_uniform, on_fields = stepper.slopes_in_averages()
            found[:, mean_field.uniform] += on_uniform
            found += mean_field.from_field_rows(on_fields) if mean_field.pairs else 0
        return found, np.concatenate(on_pieces[::-1])
