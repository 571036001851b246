"""The change of the cost between two controls."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control, as_problem, as_settings, require_cost_to_go
from fpsolver.api.discretisation import Discretisation
from fpsolver.api.keywords import GridSettings, taking
from fpsolver.arrays import Array
from fpsolver.budget import Budget, refusing
from fpsolver.control.paper import increment as forms
from fpsolver.control.paper.intervals import Intervals
from fpsolver.core.controls import MAX_INTERVALS
from fpsolver.core.readings import TOTAL
from fpsolver.core.system import System
from fpsolver.errors import InputError, UnresolvedWarning, require_choice, require_count
from fpsolver.files.folders import Place
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.coupling.propagator import propagator_for
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.refinement.race import refine
from fpsolver.pde.space.grid import Grid
from fpsolver.problem.problem import Problem, system_of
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
    """Return J[target] - J[reference], from the cost-to-go of the reference and the law of the target.

    The "discrete" form is exact on its grid. The "integral" form is the paper's, by Simpson's rule with so
    many `panels` to an interval, and is of fourth order.
    """
    problem = as_problem(problem)
    require_choice("form", form, ("discrete", "integral"))
    require_count("panels", panels, 1, 10_000)
    controls = [as_control(problem, each) for each in (reference, target)]
    chosen = as_settings(problem, settings, GRID)
    system = system_of(problem)
    require_cost_to_go(system, "increment")
    if (system.controls.linear or system.coupling) and form == "integral":
        raise InputError(
            'form = "integral" is not supported with linear controls or a coupling; use form = "discrete"'
        )
    counts = [len(control) - system.controls.linear for control in controls]
    count = math.lcm(*counts)
    if count > MAX_INTERVALS:
        raise InputError("the two controls share no equal intervals; give them the same number")
    before, after = (
        system.controls.divided(u, count // own) for u, own in zip(controls, counts, strict=True)
    )
    with computing(), refusing("the increment is over budget"):
        grid, cuts, error, message = _common_grid(system, [before, after], chosen)
        shares = forms.discrete(Intervals(system.under(before), grid, chosen.budget(), cuts), before, after)
        if form == "integral":
            exact = shares.sum()
            steps = Intervals(system.under(np.repeat(before, 2 * panels, axis=0)), grid, chosen.budget())
            shares = forms.integral(steps, before, after)
            error += abs(shares.sum() - exact)
    if message:
        warnings.warn(message, UnresolvedWarning, stacklevel=2)
    status = Status.UNRESOLVED if message else Status.CONVERGED
    on = Discretisation(problem, grid, 1e9 * chosen.max_memory, cuts)
    return Increment(float(shares.sum()), float(error), status.value, shares, on)


def _common_grid(system: System, controls: list[Array], settings: Settings) -> tuple[Grid, Array, float, str]:
    """Return a fixed grid and cuts of time for both laws, the two costs' errors there, and what fell short.

    Each cost is resolved by itself. Its error on the common grid is that error, plus how far it differs
    there.
    """
    systems = [system.under(control) for control in controls]
    geometries = [
        fixed_geometry(own, settings.scheme, settings.rtol, [other])
        for own, other in (systems, systems[::-1])
    ]
    target = Target(settings.rtol, settings.atol, settings.scheme, settings.grid)
    runs = [
        refine(Transient(own, target), settings.budget(), [geometry])
        for own, geometry in zip(systems, geometries, strict=True)
    ]
    obstacles = [
        shortfall(run, run.best) if run.best else f"{run.reason}; raise that limit"
        for run in runs
        if not run.converged
    ]
    cuts = np.union1d(*(run.analysis.slicing.cuts for run in runs))
    resolved = [run.best for run in runs if run.best]
    if len(resolved) < len(runs):
        return geometries[0].grid(), cuts, math.inf, obstacles[0]

    grid = resolved[0].solution.grid.covering(resolved[1].solution.grid)
    grid = grid.with_points(settings.grid) if settings.grid else grid
    common = propagator_for(systems[0], grid, Budget(memory=1e9 * settings.max_memory), cuts)
    error = allowed = 0.0
    for run, best in zip(runs, resolved, strict=True):
        error += best.errors[TOTAL] + abs(common.cost(run.analysis.system.inputs) - best.values[TOTAL])
        allowed += run.analysis.tolerances(best.values)[TOTAL]
    if not error <= 2 * allowed:
        obstacles.append("no one grid suited both controls; evaluate each by itself")
    return grid, cuts, error, "; ".join(obstacles[:1])
