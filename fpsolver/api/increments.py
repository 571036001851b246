"""The change of the cost between two controls."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpsolver.api import measuring
from fpsolver.api.discretisation import Discretisation
from fpsolver.api.inputs import Place, as_control, as_problem, as_settings
from fpsolver.arrays import Array
from fpsolver.control import increment as forms
from fpsolver.errors import InputError, OverBudget, UnresolvedWarning, require_choice, require_count
from fpsolver.model.control import MAX_INTERVALS
from fpsolver.model.problem import Problem
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.settings import GRID, Settings
from fpsolver.threads import computing

_MOST_TURNS = 6


@dataclass(frozen=True, eq=False)
class Increment:
    """`total` is J[target] - J[reference], the sum of `per_interval`, as found on `discretisation`."""

    total: float
    error: float
    status: str
    per_interval: Array = field(repr=False)
    discretisation: Discretisation

    def __float__(self) -> float:
        return self.total


def increment(
    problem: Problem | Place,
    reference: Any,
    target: Any,
    *,
    form: str = "discrete",
    panels: int = 1,
    **settings: Any,
) -> Increment:
    """J[target] - J[reference], from the cost-to-go of the reference and the law of the target.

    The "discrete" form is exact on its grid. The "integral" form is the paper's, by Simpson's rule with so
    many `panels` to an interval, and is of fourth order. Settings: those of the grid in `evaluate`.
    """
    problem = as_problem(problem)
    require_choice("form", form, ("discrete", "integral"))
    require_count("panels", panels, 1, 10_000)
    controls, chosen = (
        [as_control(problem, c) for c in (reference, target)],
        as_settings(problem, settings, GRID),
    )
    count = math.lcm(*map(len, controls))
    if count > MAX_INTERVALS:
        raise InputError("the two controls share no equal intervals; give them the same number")
    before, after = (np.repeat(control, count // len(control), axis=0) for control in controls)
    with computing():
        grid, error, message = _common_grid(problem, [before, after], chosen)
        try:
            shares = forms.discrete(Propagator(problem, grid, count, measuring.budget(chosen)), before, after)
            if form == "integral":
                propagator = Propagator(problem, grid, 2 * panels * count, measuring.budget(chosen))
                exact, shares = shares, forms.integral(propagator, before, after)
                error += abs(shares.sum() - exact.sum())
        except OverBudget as limit:
            raise InputError(f"the increment is over budget: {limit}; raise that limit") from None
    if message:
        warnings.warn(message, UnresolvedWarning, stacklevel=2)
    status = "unresolved" if message else "converged"
    on = Discretisation(problem, grid, 1e9 * chosen.max_memory)
    return Increment(float(shares.sum()), float(error), status, shares, on)


def _common_grid(problem: Problem, controls: list[Array], settings: Settings) -> tuple[Grid, float, str]:
    """A grid that resolves both costs, the sum of their errors on it, and what fell short."""
    searches = [measuring.refiner(problem, control, settings) for control in controls]
    first, second = (search.box.grid(settings.scheme) for search in searches)
    grid = first.covering(second)
    grid = grid.with_points(settings.grid) if settings.grid else grid
    errors: dict[int, float] = {}
    message = ""
    for turn in range(_MOST_TURNS):
        search = searches[turn % 2]
        found, obstacle = search.run(grid, keep_points=settings.grid is not None)
        if found is None:
            return grid, math.inf, f"{obstacle}; raise that limit"
        errors = (errors if found.grid == grid else {}) | {turn % 2: found.errors[0]}
        message = (obstacle and measuring.shortfall(search, found, obstacle)) or message
        grid = found.grid
        if len(errors) == 2:
            return grid, sum(errors.values()), message
    return grid, math.inf, "no one grid suited both controls; evaluate each by itself"
