"""What paths have found, by themselves or beside a grid."""

from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import TOTAL, Layout
from fpsolver.montecarlo.estimates import Sampled
from fpsolver.reports import entries
from fpsolver.reports.records import Report
from fpsolver.status import Status

# Grid and paths disagree at so many of their combined errors.
DISAGREEMENT = 4.0
_NOT_FINITE = "some paths did not stay finite; give more steps, or check the model"


class GridValues(NamedTuple):
    """The readings of a grid, their errors, and how far each could move if all the mass were misplaced."""

    values: Array
    errors: Array
    ranges: Array


def _sampled(layout: Layout, sampled: Sampled, **more: Array) -> Report:
    own = entries.quantities(
        layout, sampled.values, standard_error=sampled.standard_errors, bias=sampled.biases, **more
    )
    return own.pop("cost") | {"paths": sampled.paths, "steps": sampled.steps} | own


def _hurry(sampled: Sampled) -> str:
    return f"max_seconds ended the sampling at {sampled.paths:,} paths; raise it for more" * sampled.hurried


def _why_unknown(layout: Layout, sampled: Sampled) -> str:
    if sampled.doubt or not np.isfinite(sampled.values).all():
        return sampled.doubt or _NOT_FINITE
    name = layout.name(int(np.isfinite(sampled.errors).argmin()))
    return f"paths give {name} no error, as for the root of a variance that is zero; use a grid"


def path_entries(layout: Layout, sampled: Sampled, tolerances: Array | None = None) -> Report:
    """Return the entries of a report. If there are `tolerances`, the status says whether they are met."""
    report = entries.estimates(
        layout, sampled.values, sampled.errors, 0 * sampled.errors if tolerances is None else tolerances
    )
    report |= {
        "source": "paths",
        "mass_defect": 0.0,
        "negative_mass": 0.0,
        "sampled": _sampled(layout, sampled),
    }
    if not np.isfinite(sampled.values + sampled.errors).all():
        return entries.failing(report, _why_unknown(layout, sampled))
    if tolerances is None or (sampled.errors <= tolerances).all():
        return report | {"status": Status.CONVERGED, "message": _hurry(sampled)}
    worst = int((sampled.errors / tolerances).argmax())
    limits = "max_seconds" if sampled.hurried else "paths or max_work"
    return entries.failing(
        report,
        f"{layout.name(worst)} has an error of {sampled.errors[worst]:.1e} from {sampled.paths:,} paths, "
        "where "
        f"{tolerances[worst]:.1e} is allowed; raise {limits}, or loosen rtol or atol",
    )


def compared(report: Report, layout: Layout, sampled: Sampled, best: GridValues | None) -> Report:
    """Return the report with the sampled values, and z: their distance from the grid's, in joint errors."""
    z = np.full(layout.size, np.nan)
    own = slice(layout.size)
    if best:
        # An event that few paths met, or none, shows too little variance: allow for two more of them.
        usual = np.where(sampled.standard_errors > 0, 2 + 2 * np.abs(sampled.values), np.inf)
        rare = np.minimum(best.ranges[own], usual) / sampled.paths
        systematic = best.errors[own] + sampled.biases + 1e-12 * np.abs(sampled.values)
        combined = np.hypot(np.hypot(sampled.standard_errors, rare), systematic)
        z = (sampled.values - best.values[own]) / np.maximum(combined, np.finfo(float).tiny)
        z[layout.unreported] = 0
    report = report | {"sampled": _sampled(layout, sampled, z=z), "z": z[TOTAL]}
    report = entries.with_message(report, _hurry(sampled))
    if best and (sampled.doubt or not np.isfinite(z).all()):
        return entries.failing(report, sampled.doubt or _NOT_FINITE)
    if best and abs(z[worst := int(np.abs(z).argmax())]) > DISAGREEMENT:
        return entries.failing(
            report,
            f"grid and paths disagree on {layout.name(worst)} (z = {z[worst]:.1f}); "
            "repeat with more steps and a smaller rtol to see which one moves",
        )
    return report
