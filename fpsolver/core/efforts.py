"""The effort of an integrand holds no state, so it is integrated over time alone, by any back end's rule."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Integrand
from fpsolver.expressions.functions import TIME, switches
from fpsolver.expressions.numeric import bisect, values, with_slopes

# A piece is scanned for zeros in so many stretches, from this share inside its ends, where an input may jump.
_SCANNED, _INSIDE = 8, 1e-9


def efforts(integrands: Sequence[Integrand], inputs: Inputs, t: Array) -> Array:
    """Return the effort of each integrand at the times t, with the shape (integrands, *t.shape)."""
    uniform = inputs.uniform
    return values([each.effort for each in integrands], (TIME, *uniform.symbols), t, *uniform.at(t))


def moving_switches(integrands: Sequence[Integrand], inputs: Inputs) -> list[Expr]:
    """Return the switches of the efforts whose zeros in time move with an input, as in abs(u - t)."""
    changing = [TIME, *(symbol for each in inputs.uniform if each.varies for symbol in each.symbols)]
    found = (switch for each in integrands for switch in switches(each.effort))
    return [switch for switch in found if switch.has(*changing) and switch.has(*inputs.uniform.symbols)]


def cut_at_zeros(moving: Sequence[Expr], inputs: Inputs, starts: Array, ends: Array) -> Array:
    """Return the edges of stretches that divide each piece of time, and on which no switch changes its sign.

    On fixed instants, the integral would have a kink in the input at each, where a search would come to rest.
    """
    uniform = inputs.uniform
    even = starts[:, None] + np.outer(ends - starts, np.linspace(_INSIDE, 1 - _INSIDE, _SCANNED + 1))
    edges = [starts[:, None], even[:, 1:-1], ends[:, None]]
    for switch in moving:

        def positive(t: Array, tested: Expr = switch) -> Any:
            return values([tested], (TIME, *uniform.symbols), t, *uniform.at(t))[0] > 0

        zeros = even[:, 1:].copy()
        flips = np.diff(positive(even))
        zeros[flips] = bisect(positive, even[:, :-1][flips], even[:, 1:][flips])
        edges.append(zeros)
    return np.sort(np.hstack(edges))


def effort_slopes(integrands: Sequence[Integrand], weights: Array, inputs: Inputs, t: Array) -> Array:
    """Return the derivative of weights . efforts in each free symbol, with the shape (symbols, times)."""
    uniform = inputs.uniform
    slopes = with_slopes(tuple(each.effort for each in integrands), inputs.free.symbols)[len(integrands) :]
    rates = values(slopes, (TIME, *uniform.symbols), t, *uniform.at(t))
    return weights @ rates.reshape(-1, len(integrands), len(t))
