"""Whether a step in an expression is a jump, or only joins two branches that meet, as in Huber's loss."""

import numpy as np
from sympy import Expr, Float, Mul, Symbol

from fpsolver.expressions.functions import Rough
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.expressions.tabulated import Tabulated

# Each step is read in the narrowest of these ranges about zero that holds it, so that units do not matter.
_WIDER = 1e3
_REACHES = _WIDER ** np.arange(-6, 7)
# It is read at these shares of that range to each side. What is continuous changes far less over the first.
_CLOSE, _APART = 1e-13, 1e-10
_ROUND_OFF = 1e-13
# Other symbols take so many sets of values.
_TRIALS = 3


def jumps_with(expression: Expr, symbol: Symbol, lower: float, upper: float) -> bool:
    """Return whether an expression may jump as a symbol moves within its bounds.

    It does not if each step lies in a part that is seen to be continuous. That part may hold no other symbols
    than its steps do, since with others it might jump for some of their values only.
    """
    steps = [rough for rough in expression.atoms(Rough) if rough.jumps and rough.args[0].has(symbol)]
    if not steps:
        return False
    if any(isinstance(step, Tabulated) for step in steps):
        return True
    known = set().union(*(step.args[0].free_symbols for step in steps))
    factors = Mul.make_args(expression)
    own = Mul(*(factor for factor in factors if factor.free_symbols <= known))
    others = [factor for factor in factors if not factor.free_symbols <= known]
    if own.has(symbol) and _is_continuous(own, symbol, lower, upper):
        return any(jumps_with(factor, symbol, lower, upper) for factor in others)
    return expression in steps or any(jumps_with(part, symbol, lower, upper) for part in expression.args)


def _is_continuous(expression: Expr, symbol: Symbol, lower: float, upper: float) -> bool:
    """Return whether some step was met, and the values on the two sides of each agree."""
    others = sorted(expression.free_symbols - {symbol}, key=str)
    met = False
    for trial in np.random.default_rng(0).random((_TRIALS if others else 1, len(others))):
        alone = expression.xreplace(dict(zip(others, map(Float, trial), strict=True)))
        for reach in _REACHES:
            ends = np.clip([-reach, reach], lower - reach * _APART, upper + reach * _APART)
            places = rough_points(alone, symbol, *ends)
            places = places[(np.abs(places) > reach / _WIDER / 2) | (reach == _REACHES[0])]
            sides = places + reach * np.array([[-_APART], [-_CLOSE], [_CLOSE], [_APART]])
            found = values([alone], [symbol], sides)[0]
            close, apart = np.abs(found[2] - found[1]), np.abs(np.diff(found, axis=0)).sum(axis=0)
            if not (close <= apart / 2 + _ROUND_OFF * np.abs(found).max(axis=0)).all():
                return False
            met |= bool(places.size)
    return met
