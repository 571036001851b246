"""Jumps made smooth, so that the derivative along a path can see them."""

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.expressions.functions import Choose, Step, grouped, number, tanh
from fpsolver.expressions.numeric import values
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.steps import Rewrite


def jumps(problem: Problem) -> list[Expr]:
    """The steps in the states that the objective depends on."""
    expressions = [*Objective(problem).features, *(e for _, e in problem.coefficients)]
    return sorted(
        {step for e in expressions for step in e.atoms(Step) if step.has(*problem.symbols)}, key=str
    )


def smoothing(problem: Problem, control: Array, times: Array, clouds: Array, share: float) -> Rewrite:
    """Each step in z becomes (1 + tanh(z / w)) / 2, where w is a `share` of the root mean square of z.

    That is taken over `clouds` (times, states, paths), so a target is felt from however far away the law is.
    """
    during = {step for _, e in problem.coefficients for step in e.atoms(Step)}
    u = control[np.minimum(times / problem.horizon * len(control), len(control) - 1).astype(int)].T[..., None]
    x = [state.wrapped(row) for state, row in zip(problem.states, clouds.swapaxes(0, 1), strict=True)]
    widths = {}
    for step in jumps(problem):
        z = values(step.args, problem.variables, times[:, None], *x, *u)[0]
        widths[step] = share * float(np.sqrt(np.mean((z if step in during else z[-1]) ** 2)))

    def rewrite(expression: Expr) -> Expr:
        if not expression.has(*widths):
            return expression
        if isinstance(expression, Choose):
            test, yes, no = expression.args
            # A branch may have no value on the other side, so only those without a state are blended.
            return (
                expression
                if yes.has(*problem.symbols) or no.has(*problem.symbols)
                else no + rewrite(test) * grouped(yes - no)
            )
        if 0 < widths.get(expression, 0) < np.inf:
            return grouped((1 + tanh(grouped(rewrite(expression.args[0])) / number(widths[expression]))) / 2)
        return expression.func(*map(rewrite, expression.args))

    return rewrite
