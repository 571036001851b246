"""The state of rest that is nearest to a coupled law, by a step of Newton's method on its averages."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.pde.coupling.mean_field import MeanField
from fpsolver.pde.stepping.regeneration import STIFFEST, factors

# The averages are moved by this share of their sizes, for a central difference.
_NUDGE = 1e-4
# The step lies in a Krylov space of at most so many directions. It ends where a new one is only noise.
_MOST_DIRECTIONS, _NOISE = 16, 1e-9
# A direction that the law restores by less than this share is neutral, as the phase of a locked population
# is. Only the march knows where the law rests along it.
_NEUTRAL = 1e-5
_SOLVES = 3


class Rest(NamedTuple):
    """The masses and the averages after the step, and whether it had to leave a `neutral` direction out.

    `pull` is how far the averages are from rest along those directions, in their sizes.
    """

    mu: Array
    averages: Array
    neutral: bool
    pull: float = 0.0


class Frozen:
    """The linear equation under fixed averages, with implicit steps that are at most so `long`."""

    def __init__(self, mean_field: MeanField, averages: Array, long: float) -> None:
        self._mean_field = mean_field
        self._stepper = stepper = mean_field.stepper
        self._averages = averages
        mean_field.load(averages)
        transposed = stepper.matrix().T
        self._length = min(
            STIFFEST / max(abs(transposed).sum(axis=0).max(), 1 / stepper.system.horizon), long
        )
        identity = scipy.sparse.eye_array(transposed.shape[0])
        self._factors = factors(identity - self._length * transposed, stepper.grid, stepper.budget)

    def _solved(self, right: Array) -> Array:
        grid = self._stepper.grid
        found = grid.field()
        found[grid.unknowns] = self._factors.solve(right[grid.unknowns])
        return found

    def limit(self, mu: Array) -> Array:
        for _ in range(_SOLVES):
            mu = self._solved(mu)
            mu /= mu.sum()
        return mu

    def _averages_of(self, mu: Array, felt: Array) -> Array:
        self._mean_field.load(felt)
        return self._mean_field.at_once(mu, 0.0)

    def _response(self, limit: Array, nudge: Array) -> tuple[Array, Array]:
        """Return how a limit and its averages change with a nudge of the averages that it feels."""
        flows = []
        for side in (1, -1):
            self._mean_field.load(self._averages + side * nudge)
            flows.append(self._stepper.applied(limit, transposed=True))
        moved = self._solved((flows[0] - flows[1]) * (self._length / 2))
        moved -= moved.sum() * limit
        above, below = (
            self._averages_of(limit + side * moved, self._averages + side * nudge) for side in (1, -1)
        )
        return moved, (above - below) / 2

    def rest(self, mu: Array, sizes: Array) -> Rest:
        limit = self.limit(mu)
        residual = (self._averages_of(limit, self._averages) - self._averages) / sizes
        # Arnoldi's process on the identity less the slope of the map.
        count = min(len(sizes), _MOST_DIRECTIONS)
        basis, hessenberg, moves = np.zeros((count + 1, len(sizes))), np.zeros((count + 1, count)), []
        basis[0] = residual if residual.any() else 1
        basis[0] /= np.linalg.norm(basis[0])
        for k in range(count):
            moved, changed = self._response(limit, _NUDGE * sizes * basis[k])
            moves.append(moved / _NUDGE)
            new = basis[k] - changed / (_NUDGE * sizes)
            for _ in range(2):
                hessenberg[:, k] += (shares := basis @ new)
                new -= shares @ basis
            hessenberg[k + 1, k] = left = np.linalg.norm(new)
            if not left > _NOISE:
                break
            basis[k + 1] = new / left
        outer, restoring, inner = np.linalg.svd(
            np.nan_to_num(hessenberg[:, : len(moves)]), full_matrices=False
        )
        firm = restoring > _NEUTRAL
        step = (np.linalg.norm(residual) * outer[0, firm] / restoring[firm]) @ inner[firm]
        rested = self._stepper.grid.copy(limit + step @ moves)
        pull = float(np.linalg.norm(residual) * np.linalg.norm(outer[0, ~firm]))
        return Rest(rested, self._averages + step @ basis[: len(moves)] * sizes, not firm.all(), pull)
