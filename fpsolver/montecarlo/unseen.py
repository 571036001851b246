"""Standard errors that allow for an event which no path has met."""

from collections.abc import Sequence

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.probes import Mean, Probe, Total
from fpsolver.core.system import System
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import Rough
from fpsolver.expressions.numeric import values
from fpsolver.montecarlo.moments import Moments

# A probe that deviates by under this share of its mean is the same on all paths but for round-off.
_ALIKE = 1e-12
# An event that lies beyond a cloud stretched a million times counts as impossible.
_STRETCHES = 2.0 ** np.arange(1, 21)


def standard_errors(
    system: System, probes: Sequence[Probe], moments: Moments, slopes: Array, x: Array
) -> Array:
    """Return the standard errors of statistics whose derivatives in the probes are the rows of `slopes`.

    The `moments` are those of the probes, on one mesh or on several in turn. An event that no path met shows
    no scatter, and may still have a chance of 3 / paths (the rule of three). One more path is therefore taken
    to differ: in the mass that each exit took, and in a feature that is alike on all paths. `x` has the
    states of some of the paths.
    """
    alike = moments.scatter.diagonal() <= moments.count * (_ALIKE * moments.mean) ** 2
    alike = alike.reshape(-1, max(len(probes), 1))
    unseen = np.zeros(alike.shape)
    for i, probe in enumerate(probes):
        if isinstance(probe, Total) and isinstance(probe.tally, Exit):
            unseen[:, i] = 1
        elif isinstance(probe, Mean) and alike[:, i].any():
            unseen[alike[:, i], i] = _first_change(system, probe.feature, x)
    return np.hypot(moments.standard_errors(slopes), np.sqrt(slopes**2 @ unseen.ravel() ** 2) / moments.count)


def _first_change(system: System, feature: Expr, x: Array) -> float:
    """Return how far a feature with flat parts, like max(x - 3, 0), changes once a cloud is stretched past
    them.

    That gives the size of an unseen event the feature's own units.
    """
    centre = x.mean(axis=1, keepdims=True)
    flat = any(rough.jumps or rough.levels_off for rough in feature.atoms(Rough))
    for stretch in _STRETCHES if flat else ():
        read = values([feature], system.symbols, *system.wrapped(centre + stretch * (x - centre)))
        if (read := read[np.isfinite(read)]).size and np.ptp(read):
            return float(np.ptp(read))
    return 0.0
