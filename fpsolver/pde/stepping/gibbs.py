"""The stationary law of one state that no mass leaves or circles: exp(integral of f/D) / D.

Unlike a solve on the grid, it gets the shares of wells right however deep they are.
"""

from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.numeric import rough_points, values
from fpsolver.model.problem import Problem
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import deposit, gauss, smooth_pieces


def masses(problem: Problem, grid: Grid, u: Array) -> Array | None:
    """None where the formula does not hold."""
    axis, f, d = grid.axes[0], problem.drift[0], problem.diffusion[0, 0]
    if len(grid.axes) > 1 or not set(axis.ends) <= {"open", "reflecting"}:
        return None
    edges = smooth_pieces(axis, rough_points(f + d, problem.symbols[0], axis.lower, axis.upper))
    index, weight = (part.ravel() for part in gauss(edges[:-1], edges[1:], 6))
    x, mesh = axis.position(index), axis.position(np.union1d(edges, index))
    inner, lengths = gauss(mesh[:-1], mesh[1:], 3)
    drift, diffusion = values([f, d], problem.variables, 0.0, inner, *u)
    # Where the noise dies, the law may stay on one side.
    if not (diffusion[1:] > 0.1 * diffusion[:-1]).all() or not (diffusion[:-1] > 0.1 * diffusion[1:]).all():
        return None
    logs = np.interp(x, mesh, np.append(0, np.cumsum((drift / diffusion * lengths).sum(axis=1))))
    logs -= np.log(values([d], problem.variables, 0.0, x, *u)[0])
    spread = deposit(axis, index, weight * axis.width_at(x) * np.exp(logs - logs.max()), grid.scheme.reach)
    # No boundary condition binds an observable, so it is extrapolated past a wall.
    ends = tuple("natural" if end == "reflecting" else end for end in axis.ends)
    found = grid.with_axis(0, replace(axis, ends=(ends[0], ends[1]))).extensions[0].T @ spread.sum(axis=1)
    return found / found.sum() if np.isfinite(found).all() else None
