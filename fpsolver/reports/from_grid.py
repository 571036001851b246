"""What a refinement has found, and what to change if it fell short."""

import numpy as np

from fpsolver.core.probes import LIFETIME, Total
from fpsolver.core.readings import Layout
from fpsolver.pde.analyses.solution import Source
from fpsolver.pde.analyses.stationary import Stationary
from fpsolver.pde.refinement.estimate import Assessment
from fpsolver.pde.refinement.race import Refined
from fpsolver.pde.space.grid import Grid
from fpsolver.reports import entries
from fpsolver.reports.infinities import with_infinities
from fpsolver.reports.points import point_entries
from fpsolver.reports.records import Report
from fpsolver.status import Status, Stop

# A law with less negative mass than this is resolved, so what reaches the edge of its box is no aliasing.
_RESOLVED = 1e-4
# An error over this share of a value leaves even its first digit unknown.
_FIRST_DIGIT = 0.1


def grid_entries(refined: Refined, best: Assessment) -> Report:
    analysis, solution, layout = refined.analysis, best.solution, refined.analysis.layout
    report = entries.estimates(analysis.layout, best.values, best.errors, analysis.tolerances(best.values))
    if report["lifetime"]:
        report["lifetime"]["infinite"] = False
    if layout.points:
        report["at"] = point_entries(layout.points, best.values, best.errors, solution.infinite)
    report |= {
        "status": Status.CONVERGED if refined.converged else Status.UNRESOLVED,
        "message": "" if refined.converged else shortfall(refined, best),
        "source": "grid",
        "dominant_error": _dominant_error(analysis.layout, best),
        "work": {"total": refined.work, "last_solve": solution.work},
        "mass_defect": solution.mass_defect,
        "negative_mass": solution.negative_mass,
        "grid": _axes(solution.grid, analysis.system.horizon),
    }
    return with_infinities(report, analysis.system, layout, set(solution.infinite))


def _axes(grid: Grid, horizon: float) -> Report:
    """Return the points and the range of each axis. One that moves has its range at the horizon."""
    ends = np.ix_(*([axis.lower, axis.upper] for axis in grid.axes))
    moving = grid.frame.carried if grid.frame else ()
    seen = grid.frame.to_states(horizon, ends) if grid.frame else ends
    return {
        axis.name: {
            "points": axis.points,
            "range": [x.min(), x.max()],
            "stretched": bool(axis.scale),
            "moving": i in moving,
        }
        for i, (axis, x) in enumerate(zip(grid.axes, seen, strict=True))
    }


def _dominant_error(layout: Layout, best: Assessment) -> Report:
    """Return the quantity whose error is largest against its tolerance, and the parts of that error."""
    parts: dict[str, float] = {}
    for part, errors in best.parts.items():
        label = part.label(best.solution.grid)
        parts[label] = parts.get(label, 0.0) + float(
            np.nan_to_num(errors[best.worst], nan=np.inf, posinf=np.inf)
        )
    return {"quantity": layout.name(best.worst), "part": max(parts, key=parts.__getitem__), "parts": parts}


def shortfall(refined: Refined, best: Assessment) -> str:
    """Return what missed the tolerance, why, and what to change."""
    if best.excess.max() <= 1:
        return f"the errors are not yet confirmed; {refined.reason}; {_remedy(refined, best)}"
    dominant = _dominant_error(refined.analysis.layout, best)
    cause = f"most of it from the {dominant['part']}"
    if refined.stop is Stop.FLOOR:
        # Levels differ by about their floor, so the spacing may seem the larger part.
        floors = best.solution.floors
        floor = max(floors, key=lambda part: floors[part][best.worst])
        cause = f"held up by the {floor.label(best.solution.grid)}"
    return (
        f"{dominant['quantity']} has an error of {best.errors[best.worst]:.1e} where "
        f"{refined.analysis.tolerances(best.values)[best.worst]:.1e} is allowed, "
        f"{cause}; {refined.reason}; {_remedy(refined, best)}"
    )


def _remedy(refined: Refined, best: Assessment) -> str:
    """Return what to change. The law itself is blamed only where the grid resolves it."""
    worst = best.worst
    source = max(best.parts, key=lambda part: np.nan_to_num(best.parts[part][worst], nan=np.inf)).source
    unknown = best.errors[worst] > _FIRST_DIGIT * abs(best.values[worst])
    swamped = unknown and best.solution.negative_mass < _RESOLVED
    stationary = isinstance(refined.analysis, Stationary)
    usual = "loosen rtol or atol"
    if refined.stop.is_limit:
        usual = f"raise that limit, or {usual}"
    elif refined.stop is Stop.FIXED_GRID:
        usual = f"give more points, leave the grid to the solver, or {usual}"

    if refined.stop is Stop.CONTRADICTED:
        return "trust neither yet: compare a smaller rtol with method = 'sampling' on more paths"
    if stationary and swamped and source in (Source.SETTLING, Source.BOX):
        return "the law may have no limit, or an infinite mean time: evaluate at a finite horizon"
    if stationary and unknown and worst in refined.analysis.layout.measuring(Total(LIFETIME)):
        return f"{usual}; if the mean time may be infinite, evaluate at a finite horizon"
    if swamped and source is Source.BOX:
        return "the law may escape to infinity: shorten the horizon, or give the state a range"
    return usual
