"""What a refinement has found, and what to change if it fell short."""

import numpy as np

from fpsolver.pde.accuracy.levels import Assessment
from fpsolver.pde.accuracy.outcome import Source
from fpsolver.pde.accuracy.refinement import Refiner
from fpsolver.pde.space.grid import Grid
from fpsolver.reports import entries
from fpsolver.reports.records import Report
from fpsolver.status import Status, Stop

# A law with less negative mass than this is resolved, so what reaches the edge of its box is no ripple.
_RESOLVED = 1e-4
# An error over this share of a value leaves even its first digit unknown.
_FIRST_DIGIT = 0.1
_REMEDIES = {
    Stop.WORK: "raise that limit, or ",
    Stop.MEMORY: "raise that limit, or ",
    Stop.SECONDS: "raise that limit, or ",
    Stop.FIXED_GRID: "give more points, leave the grid to the solver, or ",
}


def grid_entries(refiner: Refiner, best: Assessment) -> Report:
    outcome = best.outcome
    report = entries.estimates(
        refiner.quantities, outcome.values, best.errors, refiner.tolerances(outcome.values)
    )
    if report["lifetime"]:
        report["lifetime"] |= (
            {"value": None, "error": None, "infinite": True}
            if outcome.infinite_lifetime
            else {"infinite": False}
        )
    return report | {
        "status": Status.UNRESOLVED if refiner.obstacle else Status.CONVERGED,
        "message": shortfall(refiner, best) if refiner.obstacle else "",
        "source": "grid",
        "dominant_error": _dominant_error(refiner, best),
        "work": {"total": refiner.budget.spent, "last_solve": best.work},
        "mass_defect": outcome.mass_defect,
        "negative_mass": outcome.negative_mass,
        "grid": _axes(best.grid, refiner.problem.horizon),
    }


def _axes(grid: Grid, horizon: float) -> Report:
    """The range of an axis that moves is the one that it has at the horizon."""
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


def _dominant_error(refiner: Refiner, best: Assessment) -> Report:
    """The quantity whose error is largest against its tolerance, and the parts of that error."""
    parts: dict[str, float] = {}
    for part, errors in best.parts.items():
        label = part.label(best.grid)
        parts[label] = parts.get(label, 0.0) + float(
            np.nan_to_num(errors[best.worst], nan=np.inf, posinf=np.inf)
        )
    return {
        "quantity": refiner.quantities.name(best.worst),
        "part": max(parts, key=parts.__getitem__),
        "parts": parts,
    }


def shortfall(refiner: Refiner, best: Assessment) -> str:
    """What missed the tolerance, why, and what to change.
    The law is blamed only where the grid resolves it."""
    assert refiner.obstacle is not None
    worst, dominant = best.worst, _dominant_error(refiner, best)
    source = max(best.parts, key=lambda part: np.nan_to_num(best.parts[part][worst], nan=np.inf)).source
    remedy = _REMEDIES.get(refiner.obstacle.reason, "") + "loosen rtol or atol"
    unknown = best.errors[worst] > _FIRST_DIGIT * abs(best.outcome.values[worst])
    swamped = unknown and best.outcome.negative_mass < _RESOLVED
    if refiner.target.stationary and swamped and source in (Source.SETTLING, Source.BOX):
        remedy = "the law may have no limit, or an infinite mean time: evaluate at a finite horizon"
    elif refiner.target.stationary and unknown and worst in refiner.quantities.lifetime:
        remedy += "; if the mean time may be infinite, evaluate at a finite horizon"
    elif swamped and source is Source.BOX:
        remedy = "the law may escape to infinity: shorten the horizon, or give the state a range"
    return (
        f"{dominant['quantity']} has an error of {best.errors[worst]:.1e} where "
        f"{refiner.tolerances(best.outcome.values)[worst]:.1e} is allowed, "
        f"most of it from the {dominant['part']}; "
        f"{refiner.obstacle.text}; {remedy}"
    )
