"""The rule of the refinement: a pure function from the history of solves to the next action.

Errors are counted in tolerances here, so that an error of 1 just meets the criterion.
"""

import math
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.analyses.solution import negative_mass, roughness
from fpsolver.pde.fields import MOST_NEGATIVE_MASS
from fpsolver.pde.refinement.corrections import corrections, is_exhausted
from fpsolver.pde.refinement.estimate import (
    STIFF_TIME_SAFETY,
    assess,
    axis_errors,
    hides_time_error,
    in_tolerances,
    misses_a_barrier,
    shares_its_steps,
    spacing_error,
    time_error,
)
from fpsolver.pde.refinement.history import Action, Criterion, HalveSteps, History, ProbeAxis, SolveLevel
from fpsolver.status import Stop

# An axis that adds little to the error is still refined by this power of the ratio, so that its error shows.
# At the seventh order that halves its error on each level, which the estimate's margins cover.
_LEAST_POWER = 0.35
# Probing the axes costs about a level, so it waits until the error of the spacing is this large.
_WORTH_PROBING = 15.0
# The claimed error is about this many times the true one, which is what probing the axes estimates.
_OVERESTIMATE = 10
# One or two more levels divide the error of the spacing by this. From then on, a floor over 1 is the end.
_IN_SIGHT = 15.0
# The ladder is solved again if a corrected error was larger than its last change, and than this.
_WORTH_RESTARTING = 5.0
# With the error of the spacing under this, a correction is worth a second solve of the same level.
_NEARLY_ALONE = 0.7
# An error of time under this is left as it is.
_TIME_SHARE = 0.25
# One round multiplies the time steps by at most this.
_MOST_TIME_GAIN = 8.0
# Negative mass is about this much on a grid that is far too coarse for the law. From there it falls as a
# normal tail does in the number of points, and the points that this predicts get a margin.
_ALL_ALIASED, _SMOOTHING_MARGIN = 0.35, 1.15
# A law is smoothed by a factor within these limits, along each axis that has this share of the most
# roughness.
_SMOOTHING, _ROUGH_SHARE = (1.25, 3), 0.25


def next_action(history: History, criterion: Criterion) -> Action:
    """Return the solve that should come next, or why there should be none.

    Three levels give an error, once the time steps of one have been halved if they hide a part of it. If that
    meets the criterion, it is the end. Otherwise the first of these that applies is done:

    1. Correct the box or the cap, if it displaces too much mass.
    2. Stop, if a floor is over the tolerance.
    3. Shorten the time steps, if their error matters beside that of the spacing.
    4. Probe the axes, if the spacing is far from the criterion, to learn which of them need refining.
    5. Solve a finer level.
    """
    plan, levels = history.plan, history.levels
    if plan is None:
        return SolveLevel(
            (
                np.full(
                    criterion.axes,
                    1.0 if criterion.from_above or not criterion.tolerances else criterion.ratio**-2,
                ),
            ),
            0,
        )
    if not levels:
        return (
            Stop.FIXED_GRID
            if criterion.points
            else SolveLevel((plan.fineness * criterion.ratio,), 0, plan.time_factor)
        )
    if criterion.tolerances is None:
        factors = smoothing_factors(levels[-1].masses)
        return Stop.CONVERGED if (factors == 1).all() else _finer(plan, factors)
    finer = _finer(plan, criterion.ratio ** axis_powers(history, criterion))
    if len(levels) == 1:
        return finer

    spacing = math.inf
    if len(levels) > 2:
        spacing = in_tolerances(spacing_error(history, criterion), history, criterion)
        if (rung := _rung_to_halve(history, criterion, spacing)) is not None:
            return HalveSteps(rung)
        if assess(history, criterion).excess.max() <= 1:
            return Stop.CONVERGED

    change = in_tolerances(levels[-1].values - levels[-2].values, history, criterion)
    # With the spacing so near its aim, no finer level is going to come and hide the other errors.
    last = spacing <= (1 if criterion.points else _NEARLY_ALONE)
    excesses = corrections(history, criterion, change, last=last)
    if any(is_exhausted(correction.part, history) for correction in excesses):
        return Stop.ROUNDS
    corrected = replace(plan, corrections=tuple(excesses))
    if excesses and (criterion.from_above or max(excesses.values()) > max(change, _WORTH_RESTARTING)):
        return _again(corrected)
    if excesses and last:
        return corrected
    finer = replace(finer, corrections=corrected.corrections)
    return finer if len(levels) == 2 else _instead_of_finer(history, criterion, corrected, spacing) or finer


def _instead_of_finer(
    history: History, criterion: Criterion, plan: SolveLevel, spacing: float
) -> Action | None:
    """Return what should be done about a floor, the time steps or the axes, if anything."""
    floor = max(in_tolerances(errors, history, criterion) for errors in history.levels[-1].floors.values())
    if floor > max(1, spacing / _IN_SIGHT):
        return Stop.FLOOR

    # A finer level lowers the error of the spacing, so the steps are shortened only once theirs is a third of
    # the two. On a fixed grid, theirs is the only error that can be lowered.
    time = in_tolerances(time_error(history), history, criterion)
    if time > max(_TIME_SHARE, spacing / 2) or (criterion.points and spacing <= 1 < spacing + 2 * time):
        gain = min((2 * time / _TIME_SHARE) ** (1 / history.levels[-1].steps.order), _MOST_TIME_GAIN)
        return _again(
            replace(plan, time_factor=max(math.ceil(plan.time_factor * gain), plan.time_factor + 1))
        )

    since_probing = len(history.levels) - history.probed_at
    if criterion.points:
        # The axes of a fixed grid are probed only so that the report can say which needs more points.
        due = since_probing > 0 and not criterion.from_above
    else:
        due = since_probing > 1 and spacing > _WORTH_PROBING and not misses_a_barrier(history)
    if due and criterion.axes > 1:
        return ProbeAxis(len(history.probes))
    return Stop.FIXED_GRID if criterion.points else None


def _finer(plan: SolveLevel, factors: Array) -> SolveLevel:
    """Return the next rung. Unless the ladder has it already, its axes are finer by these factors."""
    ladder = plan.ladder if plan.rung + 1 < len(plan.ladder) else (*plan.ladder, plan.fineness * factors)
    return SolveLevel(ladder, plan.rung + 1, plan.time_factor)


def _again(plan: SolveLevel) -> SolveLevel:
    """Return the start of a new ladder of the last three rungs, for the old levels no longer compare."""
    return replace(plan, ladder=plan.ladder[-3:], rung=0)


def _rung_to_halve(history: History, criterion: Criterion, spacing: float) -> int | None:
    """Return the level whose steps should be halved, if the error of time has to be measured."""
    if not hides_time_error(history):
        return None
    levels, halving = history.levels, history.halving
    # The coarsest of three levels is the cheapest, unless there is one state or it took no steps to halve.
    on_finest = criterion.axes == 1 or not (shares_its_steps(levels[-1]) or levels[-3].steps.explicit)
    rung = len(levels) - (1 if on_finest or not levels[-3].steps.reliable else 3)
    if halving is None:
        return rung  # Any assessment may be the last, so each needs some measure.
    if halving.level is levels[rung]:
        return None
    # Aliasing inflates the measure on a grid that is far too coarse, so it is renewed when it comes to
    # matter.
    matters = criterion.points or spacing <= max(
        1, 2 * in_tolerances(time_error(history), history, criterion)
    )
    doubtful = (
        on_finest or in_tolerances(halving.change, history, criterion) > _TIME_SHARE / STIFF_TIME_SAFETY
    )
    return rung if matters and doubtful else None


def axis_powers(history: History, criterion: Criterion) -> Array:
    """Return the power of the ratio by which each axis is refined, so that all reach the criterion
    together."""
    needed = np.log(np.maximum(_OVERESTIMATE * criterion.axes * axis_errors(history, criterion), 1 + 1e-9))
    return np.clip(needed / needed.max(), _LEAST_POWER, 1)


def smoothing_factors(masses: Array) -> Array:
    """Return how many times finer each axis should be, for some masses to lose their negative part."""
    negative = np.nan_to_num(negative_mass(masses), nan=math.inf)
    if negative < MOST_NEGATIVE_MASS:
        return np.ones(masses.ndim)
    fallen, needed = np.log(_ALL_ALIASED / np.array([negative, MOST_NEGATIVE_MASS]))
    factor = np.clip(_SMOOTHING_MARGIN * np.sqrt(needed / fallen) if fallen > 0 else math.inf, *_SMOOTHING)
    rough = roughness(masses)
    return np.where(rough >= _ROUGH_SHARE * rough.max(), factor, 1.0)
