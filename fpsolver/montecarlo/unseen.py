"""Standard errors that allow for what no path has met: a rare event, or the far end of a heavy tail."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.coupling import partner
from fpsolver.core.crowds import between
from fpsolver.core.probes import Accumulation, Mean, Pair, Peak, Probe, Rate, Total
from fpsolver.core.system import System
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import TIME, Rough, exp, number
from fpsolver.expressions.needles import landmarks, needles
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.expressions.tabulated import Tabulated
from fpsolver.montecarlo.moments import Moments

# A probe that deviates by under this share of its mean is the same on all paths but for round-off.
_ALIKE = 1e-12
# An event that lies beyond a cloud stretched a million times counts as impossible.
_STRETCHES = 2.0 ** np.arange(1, 21)
# What grows by this factor over the last of them has no bound.
_STILL_GROWING = 1.2
# A tail is fitted to at most this share of the paths, and to so many at least.
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.05, 8
# The slope of a tail is raised by so many of its standard errors. It is kept to where floats hold the result.
_SLOPE_MARGIN, _STEEPEST = 2.5, 12.0
# A tail like a power steepens beyond its fit. So where the fit adds more than all the paths hold, that factor
# counts by this power. No power covers every such sample.
_STEEPENING = 3


def standard_errors(
    system: System, probes: Sequence[Probe], moments: Moments, slopes: Array, x: Array, step: float
) -> Array:
    """Return the standard errors of statistics whose derivatives in the probes are the rows of `slopes`.

    The `moments` are those of the probes, on one mesh or on several in turn. An event that no path met shows
    no scatter, and may still have a chance of 3 / paths (the rule of three). One more path is therefore taken
    to differ: in the mass that each exit took, in all or within the last `step`; in a feature that is alike
    on all paths; by the far end of each tail; and by surviving. `x` has the starts of some of the paths, and
    then their states.
    """
    alike = moments.scatter.diagonal() <= moments.count * (_ALIKE * moments.mean) ** 2
    unseen = np.zeros(len(alike))
    for row in np.flatnonzero(slopes.any(axis=0)).tolist():
        probe = probes[row % len(probes)]
        if isinstance(probe, Total | Rate) and isinstance(probe.tally, Exit):
            unseen[row] = 1 if isinstance(probe, Total) else 1 / step
        elif alike[row]:
            unseen[row] = _unmet(system, probe, x)
        else:
            unseen[row] = _beyond_the_largest(moments.largest[row], abs(moments.mean[row]), moments.count)
            held = max(moments.count * abs(moments.mean[row]), moments.largest[row].sum())
            if unseen[row] > held and _is_unbounded(system, probe, x):
                unseen[row] = held * (unseen[row] / held) ** _STEEPENING
        if isinstance(probe, Pair):
            unseen[row] = max(unseen[row], _highest_spike(system, probe.kernel, x))
        if isinstance(probe, Mean) and system.loses_mass:
            sizes = np.abs(system.evaluate([probe.feature], system.horizon, x))
            unseen[row] = max(unseen[row], np.median(sizes[:, : x.shape[1] // 2]), np.median(sizes))
    return np.hypot(moments.standard_errors(slopes), np.sqrt(slopes**2 @ unseen**2) / moments.count)


def _is_unbounded(system: System, probe: Probe, x: Array) -> bool:
    """Tell whether what a probe averages still grows as a cloud is stretched for the last time."""
    if isinstance(probe, Mean):
        feature = probe.feature
    elif isinstance(probe, Total | Rate) and not isinstance(probe.tally, Exit):
        feature = probe.tally.alive
    else:
        return False
    centre = x.mean(axis=1, keepdims=True)
    clouds = (centre + stretch * (x - centre) for stretch in _STRETCHES[-2:])
    near, far = (
        np.nanmax(np.abs(system.evaluate([feature], system.horizon, each)), initial=0) for each in clouds
    )
    return bool(far / _STILL_GROWING >= near > 0)


def _unmet(system: System, probe: Probe, x: Array) -> float:
    """Return by how much one more path might differ in a probe that is alike on all paths."""
    if isinstance(probe, Mean):
        return _first_change(system, probe.feature, x)
    if isinstance(probe, Accumulation | Peak):
        changes = (_first_change(system, feature, x) for feature in probe.course.statistic.features)
        return max(changes, default=0.0) * (system.horizon if isinstance(probe, Accumulation) else 1)
    if isinstance(probe, Pair):
        # No two paths have come near enough for a narrow kernel, but each is near itself.
        alone, apart = (between(system, [probe.kernel], 0.0, x, others) for others in (x, x[:, ::-1]))
        return float(np.abs(np.nan_to_num(alone - apart, posinf=0, neginf=0)).max())
    assert isinstance(probe, Total | Rate) and not isinstance(probe.tally, Exit)
    return system.horizon * _first_change(system, probe.tally.alive, x)


def _highest_spike(system: System, kernel: Expr, x: Array) -> float:
    """Return the height of a kernel's needles and windows, as a member amid a cloud sees them."""
    symbols = [*system.symbols, *map(partner, system.symbols)]
    point = dict(
        zip((TIME, *symbols), map(number, [system.horizon, *np.tile(x.mean(axis=1), 2)]), strict=True)
    )
    heights = [0.0]
    for along, cloud in zip(map(partner, system.symbols), x, strict=True):
        line = kernel.xreplace({symbol: value for symbol, value in point.items() if symbol != along})
        ends = float(cloud.min()), float(cloud.max())

        def profile(at: Array, line: Expr = line, along: Symbol = along) -> Array:
            return values([line], [along], at)[0]

        rough = rough_points(line, along, *ends)
        tops = needles(profile, landmarks(line, [along], [0.0], along, ends), ends).places
        heights += np.nan_to_num(
            np.abs(profile(np.append(tops, (rough[1:] + rough[:-1]) / 2))), posinf=0
        ).tolist()
    return max(heights)


def _beyond_the_largest(largest: Array, mean: float, paths: int) -> float:
    """Return what the values beyond the `largest` of a sample add to its sum, if its tail is lognormal.

    Their logarithms are fitted to a + s z in their normal scores z. That tail has the mean
    exp(a + s^2 / 2) Phi(s - z) beyond the score z. A light tail adds about as much as its largest value.
    """
    tail = largest[largest > 0][: int(_TAIL_SHARE * paths)]
    if len(tail) < _FEWEST_IN_TAIL:
        return float(largest[0] - mean)
    scores = np.array([-NormalDist().inv_cdf((rank + 0.5) / paths) for rank in range(len(tail))])
    slope = np.polyfit(scores, np.log(tail), 1)[0] if np.isfinite(tail).all() else 0.0
    slope = min(slope * (1 + _SLOPE_MARGIN / math.sqrt(len(tail))), _STEEPEST)
    logarithm = np.log(tail).mean() + slope * (slope / 2 - scores.mean())
    beyond = paths * np.exp(logarithm) * math.erfc((scores[0] - slope) / math.sqrt(2)) / 2
    # Half a path lies beyond the score of the largest, and the sample has counted that as its mean.
    return float(abs(beyond - mean / 2))


def _first_change(system: System, feature: Expr, x: Array) -> float:
    """Return how far a feature with flat parts, like max(x - 3, 0), changes once a cloud is stretched past
    them.

    That gives the size of an unseen event the feature's own units.
    """
    centre = x.mean(axis=1, keepdims=True)
    flat = feature.has(Tabulated) or any(rough.jumps or rough.levels_off for rough in feature.atoms(Rough))
    # The foot of a bell is flat too, where it underflows.
    flat |= feature.has(exp) and not np.ptp(system.evaluate([feature], system.horizon, x))
    for stretch in _STRETCHES if flat else ():
        cloud = _with_spikes(system, feature, centre + stretch * (x - centre))
        read = system.evaluate([feature], system.horizon, cloud)
        if (read := read[np.isfinite(read)]).size and np.ptp(read):
            return float(np.ptp(read))
    return 0.0


def _with_spikes(system: System, feature: Expr, cloud: Array) -> Array:
    """Return a cloud with more points where a spike may hide: between jumps or kinks, and atop a bell."""
    clouds = [cloud]
    point = system.generic_point(system.horizon, cloud.mean(axis=1))
    for i, symbol in enumerate(system.symbols):
        ends = float(cloud[i].min()), float(cloud[i].max())
        rough = rough_points(feature, symbol, *ends)
        places = [*(rough[1:] + rough[:-1]) / 2, *landmarks(feature, system.variables, point, symbol, ends)]
        clouds.append(cloud.take(range(len(places)), axis=1, mode="wrap"))
        clouds[-1][i] = places
    return np.hstack(clouds)
