"""The change of the cost between two controls."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control, as_problem, as_settings
from fpsolver.api.discretisation import Discretisation
from fpsolver.api.keywords import GridSettings, taking
from fpsolver.arrays import Array
from fpsolver.budget import Budget, refusing
from fpsolver.control.paper import increment as forms
from fpsolver.core.controls import MAX_INTERVALS
from fpsolver.errors import InputError, UnresolvedWarning, require_choice, require_count
from fpsolver.files.folders import Place
from fpsolver.jobs import measuring
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import TOTAL
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.reports.from_grid import shortfall
from fpsolver.runtime.threads import computing
from fpsolver.settings import GRID, Settings
from fpsolver.status import Status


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


@taking(GRID)
def increment(
    problem: Problem | Place,
    reference: Any,
    target: Any,
    *,
    form: str = "discrete",
    panels: int = 1,
    **settings: Unpack[GridSettings],
) -> Increment:
    """J[target] - J[reference], from the cost-to-go of the reference and the law of the target.

    The "discrete" form is exact on its grid. The "integral" form is the paper's, by Simpson's rule with so
    many `panels` to an interval, and is of fourth order.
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
    with computing(), refusing("the increment is over budget"):
        grid, error, message = _common_grid(problem, [before, after], chosen)
        shares = forms.discrete(Propagator(problem, grid, count, chosen.budget()), before, after)
        if form == "integral":
            propagator = Propagator(problem, grid, 2 * panels * count, chosen.budget())
            exact, shares = shares, forms.integral(propagator, before, after)
            error += abs(shares.sum() - exact.sum())
    if message:
        warnings.warn(message, UnresolvedWarning, stacklevel=2)
    status = Status.UNRESOLVED if message else Status.CONVERGED
    on = Discretisation(problem, grid, 1e9 * chosen.max_memory)
    return Increment(float(shares.sum()), float(error), status.value, shares, on)


def _common_grid(problem: Problem, controls: list[Array], settings: Settings) -> tuple[Grid, float, str]:
    """A fixed grid for both laws, the sum of the errors of the two costs on it, and what fell short.

    Each cost is resolved by itself.
    Its error on the common grid is that error, plus how far it differs there.
    """
    searches = [measuring.refiner(problem, control, settings, settings.budget()) for control in controls]
    for search, other in zip(searches, reversed(controls), strict=True):
        search.run([fixed_geometry(problem, search.control, settings.scheme, settings.rtol, [other])])
    resolved = [search.best for search in searches if search.best]
    obstacles = [
        shortfall(s, s.best) if s.best else f"{s.obstacle.text}; raise that limit"
        for s in searches
        if s.obstacle
    ]
    if len(resolved) < len(searches):
        return (
            fixed_geometry(problem, controls[0], settings.scheme, settings.rtol, controls[1:]).grid(),
            math.inf,
            obstacles[0],
        )
    grid = resolved[0].grid.covering(resolved[1].grid)
    grid = grid.with_points(settings.grid) if settings.grid else grid
    common, error, allowed = (
        Propagator(problem, grid, len(controls[0]), Budget(memory=1e9 * settings.max_memory)),
        0.0,
        0.0,
    )
    for search, best in zip(searches, resolved, strict=True):
        error += best.errors[TOTAL] + abs(common.cost(search.control) - best.outcome.values[TOTAL])
        allowed += search.tolerances(best.outcome.values)[TOTAL]
    obstacles += ["no one grid suited both controls; evaluate each by itself"] * (not error <= 2 * allowed)
    return grid, error, "; ".join(obstacles[:1])
