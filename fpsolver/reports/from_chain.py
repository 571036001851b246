"""What Bellman's equation has given, and what to change if it fell short."""

from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import TOTAL
from fpsolver.pde.analyses.solution import negative_mass
from fpsolver.pde.bellman import products
from fpsolver.pde.bellman.finding import Finding
from fpsolver.pde.bellman.question import Question
from fpsolver.reports import entries
from fpsolver.reports.infinities import with_infinities
from fpsolver.reports.records import Report
from fpsolver.status import Status, Stop


def chain_entries(question: Question, finding: Finding, errors: Array, work: float) -> Report:
    if finding.stop in (Stop.INFINITE, Stop.BOTTOMLESS):
        return entries.failing({}, finding.stop.value)
    answer, layout = finding.answer, question.layout
    tolerances = question.tolerances(finding.readings)
    report = entries.estimates(layout, finding.readings, errors, tolerances)
    if report["lifetime"]:
        report["lifetime"]["infinite"] = False
    broken = answer.unsettled > tolerances
    priced = bool(answer.unsettled[TOTAL] <= tolerances[TOTAL])
    for (name, entry), place in zip(report["constraints"].items(), layout.constraints, strict=True):
        if name in answer.multipliers:
            multiplier = answer.multipliers[name]
            entry |= {"multiplier": multiplier, "active": entry["active"] or bool(multiplier)}
        elif "target" in entry and question.policy:
            entry["value"] = entry["value"] and abs(entry["value"])
        elif "target" in entry:
            # The exact law has no miss, so all of this one is error.
            broken[place] = name not in answer.potentials
            entry |= {"value": (miss := float(answer.readings[place])), "error": miss, "met": priced}
    if finding.stop is Stop.INFEASIBLE:
        return entries.failing(report, _missed(report, broken[layout.constraints]))
    worst = int(np.nan_to_num(finding.errors / tolerances).argmax())
    parts = {
        name: float(np.nan_to_num(own[worst], nan=np.inf, posinf=np.inf))
        for name, own in finding.parts.items()
    }
    dominant = {"quantity": layout.name(worst), "part": max(parts, key=parts.__getitem__), "parts": parts}
    report |= {
        "status": Status.CONVERGED,
        "source": "grid",
        "dominant_error": dominant,
        "work": {"total": work, "last_solve": answer.work},
        "mass_defect": answer.mass_defect,
        "negative_mass": negative_mass(answer.laws[-1]),
        "grid": _axes(question, finding),
    }
    if question.posed.may_stop and not question.policy and len(question.posed.states) == 1:
        stretches = products.stopping_stretches(answer, finding.wide or answer)
        report["stopping"] = {question.posed.states[0].name: [each._asdict() for each in stretches]}
    report = with_infinities(report, question.posed, layout, set(answer.infinite))
    if finding.stop is Stop.CONVERGED:
        return report
    if np.isinf(answer.readings[TOTAL]) and question.posed.readings.distances:
        return entries.failing(
            report,
            "the cost is infinite under each policy that was tried, for a distance is; give the target "
            "a floor and a finite variance, or ask for law == NAME",
        )
    remedy = "loosen rtol or atol"
    if finding.stop.is_limit:
        remedy = f"raise that limit, or {remedy}"
    elif finding.stop is Stop.FIXED_GRID:
        remedy = f"give more points, leave the grid to the solver, or {remedy}"
    elif finding.stop is Stop.ROUNDS:
        remedy = "the cost may be infinite or have no lower bound, so give the states or the controls bounds"
    return entries.failing(
        report,
        f"{dominant['quantity']} has an error of {errors[worst]:.1e} where {tolerances[worst]:.1e} "
        f"is allowed, most of it from the {dominant['part']}; "
        f"{finding.reason or finding.stop.value}; {remedy}",
    )


def _missed(report: Report, broken: Any) -> str:
    """Mark the constraints that are broken, and return what a user should know of them."""
    misses = []
    for (name, entry), own in zip(report["constraints"].items(), broken, strict=True):
        entry |= {"met": not own, "multiplier": None}
        if own and "target" in entry:
            misses.append(
                f"the law comes no nearer to {entry['target']} than {entry['value']:.2g}, in the L2 norm"
            )
        elif own:
            misses.append(
                f"the constraint {name} came to {entry['value']:.4g}, "
                f"and should be {entry['relation']} {entry['bound']:g}"
            )
    return "; ".join(
        [
            *misses,
            "no policy was found that does better, also on finer grids",
            "relax that, widen the bounds, or lengthen the horizon",
        ]
    )


def _axes(question: Question, finding: Finding) -> Report:
    """Return the points and the range of each axis. One that moves has its range at the horizon."""
    axes = finding.answer.lattice.axes
    ranges = question.to_states(question.posed.horizon, [ticks.nodes[[0, -1]] for ticks in axes])
    return {
        state.name: {
            "points": len(ticks.distinct),
            "range": list(ends),
            "stretched": True,
            "moving": bool(state.moving),
        }
        for state, ticks, ends in zip(question.posed.states, axes, ranges, strict=True)
    }
