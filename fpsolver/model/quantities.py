"""Where each reported quantity lies in a vector of them. The grid and the paths fill the same vector."""

import itertools
from collections.abc import Sequence

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.states import SIDES
from fpsolver.model.problem import Problem

TOTAL, TERMINAL, RUNNING = range(3)


class Quantities:
    """Each attribute is an array of places.

    costs:        the total, terminal and running cost
    observed, absorbed, constraints: one for each name or wall
    lifetime:     one, where mass is lost for good
    curves:       shape (observed, times)
    fluxes:       shape (walls, times)
    passages:     shape (walls, passage_times): the mass absorbed so far. These alone need not meet the
                  tolerance
    """

    def __init__(
        self, problem: Problem, times: Sequence[float] = (), passage_times: Sequence[float] = ()
    ) -> None:
        self.problem, self.times, self.passage_times = (
            problem,
            np.minimum(times, problem.horizon),
            np.array(passage_times),
        )
        observed, walls = len(problem.observed), len(problem.absorbing_walls)
        counter = itertools.count()

        def places(*shape: int) -> np.ndarray:
            return np.fromiter(counter, int, int(np.prod(shape))).reshape(shape)

        self.costs, self.observed, self.absorbed = places(3), places(observed), places(walls)
        self.lifetime, self.constraints = places(int(problem.loses_mass)), places(len(problem.constraints))
        self.curves, self.fluxes = places(observed, len(times)), places(walls, len(times))
        self.passages = places(walls, len(passage_times))
        self.size = next(counter)

    def name(self, place: int) -> str:
        problem = self.problem
        walls = [
            f"the {SIDES[w.side]} wall of {problem.states[w.axis].name}" for w in problem.absorbing_walls
        ]
        names = ["the total cost", "the terminal cost", "the running cost", *problem.observed]
        names += [f"the mass absorbed at {wall}" for wall in walls] + ["the lifetime"] * problem.loses_mass
        names += [f"the constraint {name}" for name in problem.constraints]
        over_time = [*problem.observed, *(f"the flux through {wall}" for wall in walls)]
        return [*names, *(f"{name} at t = {t:g}" for name in over_time for t in self.times)][place]

    def tolerances(self, values: Array, rtol: float, atol: float | Array) -> Array:
        """atol + rtol |value|. The parts of the cost go by the total, and a curve by its largest value."""
        sizes = np.abs(values)
        sizes[self.costs] = sizes[TOTAL]
        for curve in (*self.curves, *self.fluxes):
            sizes[curve] = sizes[curve].max(initial=0)
        allowed = np.maximum(atol + rtol * sizes, np.finfo(float).tiny)
        allowed[self.passages] = np.inf
        return allowed

    def covering(self, errors: Array) -> Array:
        """The errors as they are reported: that of the total cost also covers its two parts."""
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        errors[TOTAL] = errors[self.costs].max()
        return errors
