"""The stationary law by quadrature, where it has a formula. That gets the shares of wells right at any depth.

If f_i / D_ii - d(log D_ii)/dx_i is the gradient of some phi, the law is exp(phi). On a circle, where the
drift may not add up to zero, it is exp(phi(x)) times the integral of exp(-phi) / D over the turn that starts
at x.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.expressions.functions import Rough
from fpsolver.expressions.numeric import rough_points
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import along, deposit, smooth_pieces

# By the number of states: Gauss points in each cell.
# Between two of them, the drift is integrated by three more.
_CELL_POINTS, _GAP_POINTS = {1: 6, 2: 3, 3: 1, 4: 1}, 3
# A diffusion that changes this many times between neighbouring points is dying, and may cut the law in two.
_DYING = 10
# A curl, or a drift around a circle, under this share of its terms is round-off.
_ROUND_OFF = 1e-11
_WORK_PER_POINT = 300


def _is_gradient(system: System, grid: Grid) -> bool:
    if len(grid.axes) == 1:
        return True
    diffusion, x = system.diffusion, system.symbols
    pairs = list(itertools.combinations(range(len(grid.axes)), 2))
    if (
        any(diffusion[pair] != 0 for pair in pairs)
        or diffusion.has(Rough)
        or any(f.has(Rough) for f in system.drift)
    ):
        return False
    slopes = [(f - diffusion[i, i].diff(x[i])) / diffusion[i, i] for i, f in enumerate(system.drift)]
    crossed = [slopes[a].diff(x[b]) for pair in pairs for a, b in (pair, pair[::-1])]
    one, other = system.evaluate(crossed, 0.0, grid.nodes).reshape(len(pairs), 2, -1).swapaxes(0, 1)
    return bool((np.abs(one - other) <= _ROUND_OFF * (np.abs(one).max() + np.abs(other).max())).all())


class _AxisRule:
    """A quadrature along one axis. Its points `x` lie at `places` in a `mesh` that has the edges of the cells
    too.
    """

    def __init__(self, axis: Axis, cuts: Array, order: int, centre: float) -> None:
        edges = smooth_pieces(axis, cuts)
        self.index, weights = (part.ravel() for part in gauss(edges[:-1], edges[1:], order))
        indices = np.union1d(edges, self.index)
        self.mesh = axis.position(indices)
        # Sums run outwards from here, since a far end may lie so deep that it would take all of their digits.
        self.middle = 0 if axis.periodic else min(int(np.searchsorted(self.mesh, centre)), len(indices) - 1)
        self.places = np.searchsorted(indices, self.index)
        self.x = self.mesh[self.places]
        self.weights = weights * axis.width_at(self.x)
        self.inner, self.lengths = gauss(self.mesh[:-1], self.mesh[1:], _GAP_POINTS)


def masses(system: System, grid: Grid, budget: Budget) -> Array | None:
    """Return the stationary masses on the nodes, or None if the law has no formula."""
    count = len(grid.axes)
    diffusion = system.diffusion
    closed = all(Boundary.NATURAL not in axis.ends for axis in grid.axes)
    if (
        not closed
        or system.exits
        or any(diffusion[i, i] == 0 for i in range(count))
        or not _is_gradient(system, grid)
    ):
        return None
    lines = [
        _AxisRule(
            axis,
            rough_points(f + diffusion[i, i], system.symbols[i], axis.lower, axis.upper),
            _CELL_POINTS[count],
            system.initial.centre[i],
        )
        for i, (axis, f) in enumerate(zip(grid.axes, system.drift, strict=True))
    ]
    size = math.prod(len(line.mesh) for line in lines) * _GAP_POINTS
    budget.hold(4 * size)
    budget.spend(_WORK_PER_POINT * size)
    logs = np.zeros([1] * count)
    for i in range(count):
        if (rise := _rise(system, grid, lines, i)) is None:
            return None
        logs = logs + rise
    spread = np.exp(logs - logs.max())
    for i, (axis, line) in enumerate(zip(grid.axes, lines, strict=True)):
        # No boundary condition binds an observable, so it is extrapolated past a wall.
        lower, upper = (Boundary.NATURAL if end is Boundary.REFLECTING else end for end in axis.ends)
        fold = Grid((replace(axis, ends=(lower, upper)),), grid.scheme_name).extensions[0].T
        spread = along((fold @ deposit(axis, line.index, line.weights, grid.scheme.reach)).dot, spread, i)
    return spread / spread.sum() if np.isfinite(spread).all() else None


def _rise(system: System, grid: Grid, lines: list[_AxisRule], i: int) -> Array | None:
    """Return how much phi rises along axis i from its `middle`, or None if the formula fails there.

    The earlier axes are at all of their points, and the later ones at their middle.
    """
    line = lines[i]
    f = system.drift[i]
    d = system.diffusion[i, i]

    def on_line(expressions: list[Expr], x: Array) -> Array:
        at = np.ix_(
            *(
                x.ravel() if j == i else other.x if j < i else other.mesh[[other.middle]]
                for j, other in enumerate(lines)
            )
        )
        along_line = np.moveaxis(system.evaluate(expressions, 0.0, at), 1 + i, -1)
        return along_line.reshape(*along_line.shape[:-1], *x.shape)

    drift, diffusion = on_line([f, d], line.inner)
    changes = diffusion[..., 1:, :] / diffusion[..., :-1, :]
    if not ((changes < _DYING) & (changes > 1 / _DYING)).all():
        return None
    gains = (drift / diffusion * line.lengths).sum(axis=-1)
    middle = line.middle
    below = -np.cumsum(gains[..., :middle][..., ::-1], axis=-1)[..., ::-1]
    potential = np.concatenate(
        [below, np.cumsum(np.insert(gains[..., middle:], 0, 0, axis=-1), axis=-1)], axis=-1
    )
    log_diffusion = np.log(on_line([d], line.mesh)[0])
    rise = potential - log_diffusion + log_diffusion[..., [middle]]
    if grid.axes[i].periodic and (np.abs(potential[..., -1]) > _ROUND_OFF * np.abs(gains).sum(axis=-1)).any():
        # Without a well, the sparse solve is the better one.
        if len(lines) > 1 or drift.min() * drift.max() > 0:
            return None
        rise += _around(line, potential, drift / diffusion)
    return np.moveaxis(rise[..., line.places], -1, i)


def _around(line: _AxisRule, potential: Array, slopes: Array) -> Array:
    """Return the logarithm of the integral of exp(-potential) over one turn, from each point of the mesh."""
    points = gauss(np.zeros(1), np.ones(1), _GAP_POINTS)[0][0]
    powers = np.arange(_GAP_POINTS)
    integration = (points[:, None] ** (powers + 1) / (powers + 1)) @ np.linalg.inv(points[:, None] ** powers)
    inside = potential[:-1, None] + np.diff(line.mesh)[:, None] * slopes @ integration.T
    gaps = np.logaddexp.reduce(np.log(line.lengths) - inside, axis=1)
    behind = np.logaddexp.accumulate(gaps)
    ahead = np.logaddexp.accumulate(gaps[::-1])[::-1]
    return np.logaddexp(np.append(ahead, -np.inf), np.append(-np.inf, behind) - potential[-1])
