"""The two schemes: their nine-point weights, their ghost values at a wall, and their stability limits."""

import functools
from dataclasses import dataclass
from fractions import Fraction

import findiff
import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary

GHOSTS = 4
# The closure at a wall disturbs the masses on so many nodes, down to 1e-9 of them.
WALL_NODES = 12
# The rows of a scheme's weights.
FIRST, DAMPING, SECOND = range(3)
# RK4 is stable out to 2.785 along the negative real axis, and to 2.83 along the imaginary one.
RK4_REACH = 2.75

# The powers of the distance to the wall that a solution may hold there, and its mirror sign.
_WALL_POWERS = {Boundary.REFLECTING: ([0, 2, 3, 4, 5], 1), Boundary.ABSORBING: ([1, 2, 3, 4, 5], -1)}


def _central(derivative: int, reach: int) -> Array:
    """Return the weights at the offsets 0 to 4 as simple fractions, which removes findiff's round-off."""
    found = findiff.coefficients(derivative, offsets=list(range(-reach, reach + 1)))["coefficients"]
    exact = [float(Fraction(weight).limit_denominator(10_000)) for weight in found[reach:]]
    return np.pad(exact, (0, GHOSTS - reach))


@dataclass(frozen=True, eq=False)
class Scheme:
    """In grid units the generator is f first + |f| damping + D second.

    `weights` has those three rows, at offsets 0 to 4; the first is odd and the others are even.
    An RK4 step may be as long as 1 / (drift_limit |f| + diffusion_limit D).
    """

    name: str
    weights: Array
    reach: int
    order: int
    wall_order: int
    drift_limit: float
    diffusion_limit: float

    @property
    def positive(self) -> bool:
        return self.name == "positive"

    def band(self, row: int) -> Array:
        """Return one row of `weights`, at the offsets -4 to 4."""
        half = self.weights[row]
        return np.concatenate([half[:0:-1] * (-1 if row == FIRST else 1), half])

    @functools.cached_property
    def radii(self) -> tuple[float, ...]:
        """The largest eigenvalue of each stencil; the closure at a wall raises the third by up to 8%."""
        waves = np.exp(1j * np.outer(np.linspace(0, np.pi, 500), np.arange(-GHOSTS, GHOSTS + 1)))
        return tuple(
            float(np.abs(waves @ self.band(row)).max()) * m for row, m in enumerate((1.01, 1.01, 1.1))
        )

    @functools.cache  # noqa: B019  (there are two schemes, which live for ever)
    def ghost_weights(self, end: Boundary) -> Array:
        """Return the (4, 5) matrix that gives the ghosts, going outwards, from the nodes nearest an end."""
        nodes = np.arange(5) + 0.5
        ghosts = np.arange(GHOSTS)[:, None] + 0.5
        powers, sign = _WALL_POWERS.get(end, ([], 1))
        mirror = sign * np.eye(GHOSTS, 5)
        if self.positive or end is Boundary.OPEN:
            return mirror
        if end is Boundary.NATURAL:
            return (-ghosts) ** np.arange(5) @ np.linalg.inv(nodes[:, None] ** np.arange(5))
        # A mirror alone is second order. A local polynomial supplies the part of the other parity.
        return mirror + ((-ghosts) ** powers - sign * ghosts**powers) @ np.linalg.inv(
            nodes[:, None] ** powers
        )

    @functools.cache  # noqa: B019
    def wall_volumes(self, end: Boundary) -> Array:
        """Return the share of a cell that each node near an end stands for, going inwards.

        The closure makes the masses there a high-order quadrature rule. Its weights follow from the steady
        state of pure diffusion, which is flat at a reflecting wall and linear at an absorbing one.
        """
        if end not in _WALL_POWERS:
            return np.ones(WALL_NODES)
        count = 32
        extension = np.vstack(
            [np.pad(self.ghost_weights(end)[::-1], ((0, 0), (0, count - 5))), np.eye(count)]
        )
        second = np.array([np.convolve(column, self.band(SECOND), "valid") for column in extension.T])
        steady = np.arange(count - GHOSTS) + 0.5 if end is Boundary.ABSORBING else np.ones(count - GHOSTS)
        balance = second[: count - 2 * GHOSTS] * steady
        return 1 - np.linalg.lstsq(balance[:, :WALL_NODES], balance.sum(axis=1), rcond=None)[0]

    def volumes(self, points: int, ends: tuple[Boundary, Boundary]) -> Array:
        """Return the share of its cell that each node of an axis stands for."""
        lower, upper = (np.pad(self.wall_volumes(end) - 1, (0, points))[:points] for end in ends)
        return 1 + lower + upper[::-1]


# Eighth-order central differences; the damping makes the drift the seventh-order upwind-biased one.
HIGH_ORDER = Scheme(
    "high-order",
    np.array([_central(1, 4), -_central(8, 4) / 280, _central(2, 4)]),
    reach=4,
    order=7,
    wall_order=4,
    drift_limit=1 / 1.65,
    diffusion_limit=7.05 / RK4_REACH,
)

# Three points with exponentially fitted diffusion. RK4 stays positive while no node empties in a step.
POSITIVE = Scheme(
    "positive",
    np.array([_central(1, 1), np.zeros(GHOSTS + 1), _central(2, 1)]),
    reach=1,
    order=2,
    wall_order=2,
    drift_limit=0.5,
    diffusion_limit=3.0,
)

SCHEMES = {scheme.name: scheme for scheme in (HIGH_ORDER, POSITIVE)}
