"""The rule of the refinement: a pure function from the history of solves to the next action.

Errors are counted in tolerances here, so that an error of 1 just meets the criterion.
"""

import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.analyses.solution import UNRESOLVED_LAW, negative_mass, roughness
from fpsolver.pde.fields import MOST_NEGATIVE_MASS
from fpsolver.pde.refinement.corrections import corrections, is_exhausted
from fpsolver.pde.refinement.estimate import (
    assess,
    axis_errors,
    bounds_of,
    has_the_finests_steps,
    in_tolerances,
    misses_a_barrier,
    spacing_error,
    trial_error,
    tried_settings,
)
from fpsolver.pde.refinement.history import (
    STEPS,
    Action,
    Correction,
    Criterion,
    History,
    ProbeAxis,
    Relax,
    Relaxation,
    SolveLevel,
)
from fpsolver.pde.stepping.polynomials import TIME_ORDER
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
# The error of a setting is left as it is under this, and under this share of the error of the spacing.
_SMALL, _BESIDE_SPACING = 0.25, 0.5
# Aliasing was seen to change a trial by up to about this many times the distance of its level from the
# finest.
_ALIASED_TRIAL = 3.0
# Real mass is displaced by about as many cells on a finer level, and aliasing by under this share of them.
_STEADY_SHARE = 0.7
# An old trial is renewed once its error is this many times that of the spacing, or it would take the blame.
_OUTWEIGHS = 3.0
# A trial is made on a finer level than the coarsest of three if that takes no more work than this, which is a
# hundredth of a second.
_CHEAP_TRIAL = 3e7
# One round multiplies the time steps by at most this.
_MOST_TIME_GAIN = 8.0
# Negative mass is about this much on a grid that is far too coarse for the law. From there it falls as a
# normal tail does in the number of points, and the points that this predicts get a margin.
_ALL_ALIASED, _SMOOTHING_MARGIN = 0.35, 1.3
# A law is smoothed by a factor within these limits, along each axis that has this share of the most
# roughness.
_SMOOTHING, _ROUGH_SHARE = (1.25, 4), 0.25


def next_action(history: History, criterion: Criterion) -> Action:
    """Return the solve that should come next, or why there should be none.

    Three levels and the trials of the other settings give an error. If that meets the criterion, it is the
    end. Otherwise the first of these that applies is done:

    1. Shorten the time steps, if their error matters beside that of the spacing.
    2. Widen the box or raise the cap, if theirs does.
    3. Stop, if a floor is over the tolerance.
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
    if criterion.tolerances is None:
        factors = smoothing_factors(levels[-1].masses)
        return Stop.CONVERGED if (factors == 1).all() else _finer(plan, factors)
    finer = _finer(plan, criterion.ratio ** axis_powers(history, criterion))
    if len(levels) < 3:
        return finer

    spacing = in_tolerances(spacing_error(history, criterion), history, criterion)
    settings = tried_settings(history)
    if untried := [each for each in settings if each not in history.trials]:
        return _trial_due(history, untried[0], renew=False) or finer
    converged = assess(history, criterion).excess.max() <= 1
    for each in settings:
        if action := _for_setting(history, criterion, each, spacing, converged=converged):
            return action
    if converged:
        # Half a rung is given, since the axes take turns at being refined most.
        too_coarse = plan.fineness.max() * math.sqrt(criterion.ratio) < criterion.fineness
        return finer if too_coarse and not criterion.points else Stop.CONVERGED
    return _instead_of_finer(history, criterion, spacing) or finer


def _for_setting(
    history: History, criterion: Criterion, settings: Relaxation, spacing: float, *, converged: bool
) -> Action | None:
    """Return a trial to renew the error of some settings, or a step against it, if it needs either."""
    error = in_tolerances(trial_error(history, settings), history, criterion)
    in_the_way = spacing <= 1 < spacing + 2 * error
    # Finer levels bring out shorter waves, and so may have a larger error of time.
    outgrown = settings == STEPS and (spacing <= 1 or criterion.axes == 1)
    if trial := _trial_due(history, settings, renew=outgrown or in_the_way or error > _OUTWEIGHS * spacing):
        return trial
    # On a fixed grid, no finer level is going to lower the error of the spacing.
    matters = error > max(_SMALL, _BESIDE_SPACING * spacing) or (criterion.points and in_the_way)
    if converged or not matters or not np.isfinite(history.levels[-1].values).all():
        return None
    if settings == STEPS:
        return _against_steps(history, error)
    return _against_bounds(history, criterion, error, settled=spacing <= max(1, error / _IN_SIGHT))


def _trial_due(history: History, settings: Relaxation, *, renew: bool) -> Relax | None:
    """Return a trial if there has been none that tells of the finest level, or to `renew` an old one.

    It is made on the coarsest of the last three levels, or on a finer one if that is cheap too.
    """
    levels = history.levels
    telling = [each for each in levels if settings != STEPS or has_the_finests_steps(each, history)]
    recent = [each for each in telling if each in levels[-3:]]
    rung = max(levels.index(each) for each in recent if each is recent[0] or each.work <= _CHEAP_TRIAL)
    trial = history.trials.get(settings)
    if trial and trial.level in telling and not (renew and trial.level not in levels[rung:]):
        return None
    return Relax(rung, settings)


def _against_steps(history: History, error: float) -> Action:
    """Return the next step against an error of time that matters."""
    plan = history.plan
    assert plan is not None
    gain = min((2 * error / _SMALL) ** (1 / TIME_ORDER), _MOST_TIME_GAIN)
    factor = max(math.ceil(plan.time_factor * gain), plan.time_factor + 1)
    return _trial_due(history, STEPS, renew=True) or _again(plan, time_factor=factor)


def _against_bounds(history: History, criterion: Criterion, error: float, *, settled: bool) -> Action | None:
    """Return the next step against an error of the box and the cap that matters, if it is time for one.

    Aliasing inflates a trial on a coarse level. Its change is real if it is well over the error that the
    spacing has there, and the finest level displaces as much. Otherwise it waits until the spacing has
    `settled`, and finer levels have the last word. They always do for a box that is hemmed in.
    """
    plan, levels, bounds = history.plan, history.levels, bounds_of(history)
    assert plan is not None
    trial = history.trials[bounds]
    aliased = _ALIASED_TRIAL * np.abs(trial.level.values - levels[-1].values)
    real = in_tolerances(np.where(trial.change > aliased, trial.change, 0), history, criterion) > _SMALL
    then, now = (sum(map(abs, level.displacements.values())) for level in (trial.level, levels[-1]))
    steady = real and now > _STEADY_SHARE * then and not history.hemmed_in
    if not steady and trial.level is not levels[-1]:
        return Relax(levels.index(trial.level) + 1, bounds) if settled or criterion.points else None
    fading = now < _STEADY_SHARE * sum(map(abs, levels[-2].displacements.values()))
    if history.hemmed_in and (fading or not settled) and not criterion.points:
        return None
    # What each end displaces is a fair guess at its share, and saves dear trials until it has failed once.
    for part in bounds if history.corrections or levels[-3].work <= _CHEAP_TRIAL else ():
        if own_trial := _trial_due(history, (part,), renew=True):
            return own_trial
    chosen = corrections(history, criterion, error)
    if any(is_exhausted(correction.part, history) for correction in chosen):
        return Stop.ROUNDS
    return _again(plan, corrections=chosen)


def _instead_of_finer(history: History, criterion: Criterion, spacing: float) -> Action | None:
    """Return what should be done about a floor or the axes, if anything."""
    floor = max(in_tolerances(errors, history, criterion) for errors in history.levels[-1].floors.values())
    if floor > max(1, spacing / _IN_SIGHT):
        return Stop.FLOOR

    since_probing = len(history.levels) - history.probed_at
    if criterion.points:
        # The axes of a fixed grid are probed only so that the report can say which needs more points.
        due = since_probing > 0 and not criterion.from_above
    else:
        worth = criterion.reused or spacing > _WORTH_PROBING
        due = since_probing > 1 and worth and not misses_a_barrier(history)
    if due and criterion.axes > 1:
        return ProbeAxis(len(history.probes))
    return Stop.FIXED_GRID if criterion.points else None


def _finer(plan: SolveLevel, factors: Array) -> SolveLevel:
    """Return the next rung. Unless the ladder has it already, its axes are finer by these factors."""
    ladder = plan.ladder if plan.rung + 1 < len(plan.ladder) else (*plan.ladder, plan.fineness * factors)
    return SolveLevel(ladder, plan.rung + 1, plan.time_factor)


def _again(
    plan: SolveLevel, time_factor: float | None = None, corrections: tuple[Correction, ...] = ()
) -> SolveLevel:
    """Return the start of a new ladder of the last three rungs, for the old levels no longer compare."""
    return SolveLevel(plan.ladder[-3:], 0, time_factor or plan.time_factor, corrections)


def axis_powers(history: History, criterion: Criterion) -> Array:
    """Return the power of the ratio by which each axis is refined, so that all reach the criterion together.

    An axis that does not resolve the law gets the whole ratio. Its error may fall so slowly that a probe sees
    little of it.
    """
    needed = np.log(np.maximum(_OVERESTIMATE * criterion.axes * axis_errors(history, criterion), 1 + 1e-9))
    powers = np.clip(needed / needed.max(), _LEAST_POWER, 1)
    if history.axis_changes and history.levels and history.levels[-1].negative_mass > UNRESOLVED_LAW:
        powers[roughness(history.levels[-1].masses).argmax()] = 1
    return powers


def smoothing_factors(masses: Array) -> Array:
    """Return how many times finer each axis should be, for some masses to lose their negative part."""
    negative = np.nan_to_num(negative_mass(masses), nan=math.inf)
    if negative < MOST_NEGATIVE_MASS:
        return np.ones(masses.ndim)
    fallen, needed = np.log(_ALL_ALIASED / np.array([negative, MOST_NEGATIVE_MASS]))
    factor = np.clip(_SMOOTHING_MARGIN * np.sqrt(needed / fallen) if fallen > 0 else math.inf, *_SMOOTHING)
    rough = roughness(masses)
    return np.where(rough >= _ROUGH_SHARE * rough.max(), factor, 1.0)
