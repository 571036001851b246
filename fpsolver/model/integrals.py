"""What is integrated over time: the running cost, and the left side of a constraint."""

from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from fpsolver.errors import InputError
from fpsolver.expressions.functions import Covariance, Expect, grouped, total
from fpsolver.expressions.separation import split


class Integrand(NamedTuple):
    """`effort` holds no state and is paid in full. `alive` is averaged over the mass that survives."""

    effort: Expr
    alive: Expr


def integrand(expression: Expr, states: tuple[Symbol, ...]) -> Integrand:
    means = {mean: Symbol(f"#mean{i}") for i, mean in enumerate(sorted(expression.atoms(Expect), key=str))}
    marked = expression.xreplace(means)
    weights = {mean: marked.diff(symbol) for mean, symbol in means.items()}
    nested = any(mean.args[0].has(Expect) for mean in means)
    jumps = any(weight == 0 for weight in weights.values())
    if (
        expression.has(Covariance)
        or nested
        or jumps
        or any(w.has(*states, *means.values()) for w in weights.values())
    ):
        raise InputError(
            "it is not linear in the law; add terms like E(...) or u*E(...), with no var, "
            "cov or product of averages"
        )
    effort, alive = split(marked.xreplace(dict.fromkeys(means.values(), sympy.S.Zero)), states, weighted=True)
    return Integrand(
        effort, total([alive, *(weight * grouped(mean.args[0]) for mean, weight in weights.items())])
    )
