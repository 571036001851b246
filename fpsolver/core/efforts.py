"""The effort of an integrand holds no state, so it is integrated over time alone, by any back end's rule."""

from collections.abc import Sequence

from fpsolver.arrays import Array
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Integrand
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values, with_slopes


def efforts(integrands: Sequence[Integrand], inputs: Inputs, t: Array) -> Array:
    """Return the effort of each integrand at the times t, with the shape (integrands, *t.shape)."""
    uniform = inputs.uniform
    return values([each.effort for each in integrands], (TIME, *uniform.symbols), t, *uniform.at(t))


def effort_slopes(integrands: Sequence[Integrand], weights: Array, inputs: Inputs, t: Array) -> Array:
    """Return the derivative of weights . efforts in each free symbol, with the shape (symbols, times)."""
    uniform = inputs.uniform
    slopes = with_slopes(tuple(each.effort for each in integrands), inputs.free.symbols)[len(integrands) :]
    rates = values(slopes, (TIME, *uniform.symbols), t, *uniform.at(t))
    return weights @ rates.reshape(-1, len(integrands), len(t))
