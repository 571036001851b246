"""Where the cost has a kink in the controls, however that is spelt."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from sympy import Expr, Pow

from fpsolver.arrays import Array
from fpsolver.core.probes import Accumulation, Mean, Peak, within
from fpsolver.core.system import System
from fpsolver.expressions.breaks import breaks
from fpsolver.expressions.functions import TIME, Foreign, Rough, acos, acosh, asin, atan2
from fpsolver.expressions.numeric import rough_points
from fpsolver.pde.analyses.reduction import certain_states

# Kinks are sought within so many sizes of zero.
_KINK_RANGE = 1e3
# A slope is taken this share of a size off a kink.
OFF_KINK = 1e-9


def kinks_of(system: System, j: int, size: float) -> Array:
    """Return the values of one control, strictly inside its bounds, at which a coefficient has a kink."""
    controls = system.controls
    symbol = controls.symbols[j]
    lower = controls.lower[j]
    upper = controls.upper[j]
    reach = max(lower, -_KINK_RANGE * size), min(upper, _KINK_RANGE * size)
    found = [rough_points(e, symbol, *reach, _is_bent) for e in system.coefficients]
    found += [_scanned(system, part, j, reach) for part in _suspects(system.coefficients) if part.has(symbol)]
    kinks = np.concatenate(found)
    kinks = np.unique(np.where(np.abs(kinks) < OFF_KINK * size / 10, 0, kinks))
    kinks = kinks[np.diff(kinks, prepend=-np.inf) > OFF_KINK * size]
    return kinks[(kinks > lower + OFF_KINK * size) & (kinks < upper - OFF_KINK * size)]


def is_called(system: System) -> bool:
    """Return whether a Python callable reads a control. Its slope, a difference, then blurs a kink."""
    return any(call.has(*system.steering) for e in system.coefficients for call in e.atoms(Foreign))


def has_oblique_kinks(system: System) -> bool:
    """Return whether the cost may have a kink that lies at no fixed value of one control.

    That is one in a function of the law, or one between several controls. The law smooths a kink whose place
    depends on the state, unless that state is certain. The integral over time would smooth one whose place
    moves, but only an effort is integrated so finely.
    """
    goals = system.readings.goals
    courses = [probe.course.statistic for probe in goals.probes if isinstance(probe, Accumulation | Peak)]
    whole_peaks = any(isinstance(probe, Peak) and probe.mark is None for probe in goals.probes)
    if whole_peaks or _bends([statistic.formula for statistic in {*goals.statistics, *courses}]):
        return True
    steering = set(system.steering)
    # No list has a kink in a slope, or in a parameter. Each is one between several entries, or might be.
    unlisted = {*system.controls.slopes, *system.inputs.besides_control.free.symbols}
    certain = {system.symbols[i] for i in certain_states(system)}
    uncertain = set(system.symbols) - certain
    integrands = system.readings.integrands
    on_grid = [*system.hamiltonian_factors.values(), *(each.alive for each in integrands)]
    features = [probe.feature for probe in within(goals.probes) if isinstance(probe, Mean)]
    parts = _bends([*on_grid, *features, *(each.effort for each in integrands)])
    parts |= {part for part in _bends(system.coefficients) if part.has(*certain)}
    moving = {part for part in _bends(on_grid) if part.has(TIME) and part.has(*steering)}
    return any(
        part in moving or part.has(*certain, *unlisted) or len(part.free_symbols & steering) > 1
        for part in parts
        if not part.has(*uncertain)
    )


def _bends(expressions: Sequence[Expr]) -> set[Expr]:
    """Return the parts that decide where some expressions may have a kink."""
    return {rough.switch for e in expressions for rough in e.atoms(Rough) if rough.bends} | _suspects(
        expressions
    )


def _is_bent(rough: Rough) -> bool:
    return rough.bends


def _suspects(expressions: Iterable[Expr]) -> set[Expr]:
    """Return the parts that can have a kink which no `abs` or `max` names, as the root of a square does."""
    parts = {part for e in expressions for part in e.atoms(Pow, Foreign, asin, acos, acosh, atan2)}
    return {part for part in parts if not (part.is_Pow and part.exp.is_Integer)}


def _scanned(system: System, expression: Expr, j: int, reach: tuple[float, float]) -> Array:
    """Return the kinks that the values of an expression show, with the other controls at rest and not.

    The length of a vector of controls has its kink only where they all vanish. One too many does no harm.
    """
    controls = system.controls
    t, *point = system.generic_point(system.horizon / 2, system.somewhere)
    x, inputs = point[: len(system.states)], point[len(system.states) :]

    def along(others: Array, line: Array) -> Array:
        return system.evaluate([expression], t, x, [line if k == j else u for k, u in enumerate(others)])[0]

    settings = [np.array(inputs[: len(controls.names)])]
    if sum(map(expression.has, controls.symbols)) > 1:
        settings.append(np.clip(0, controls.lower, controls.upper))
    return np.concatenate([breaks(partial(along, others), *reach).places for others in settings])
