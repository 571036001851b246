"""A problem's coefficients as one loop over paths, compiled for that problem."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.jit import OPTIONS, widest_vectors
from fpsolver.model.functions import NUMPY, Foreign
from fpsolver.model.numeric import statements, values
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.elementary import IN_ORDER, cosine, inline, sine

# model(t, x, u, out) puts each expression, at each column of x, in a row of out.
Model = Callable[[float, Array, Array, Array], None]
SIGNATURE = numba.void(numba.float64, numba.float64[:, ::1], numba.float64[::1], numba.float64[:, ::1])

_SCALAR: dict[str, Any] = {
    **{name: getattr(math, name) for name in NUMPY if hasattr(math, name)},
    "sin": sine,
    "cos": cosine,
    "power": math.pow,
    "Floor": np.floor,
    "Magnitude": abs,
    "Larger": np.maximum,
    "Step": inline(lambda z: 1.0 if z > 0 else 0.0 if z <= 0 else z),
    "Choose": inline(lambda condition, yes, no: yes if condition != 0 else no),
    "widest_vectors": widest_vectors,
    "nan": math.nan,
    "inf": math.inf,
}


def model(problem: Problem, expressions: list[Expr]) -> Model:
    """Compiled, unless an expression holds a user's callable: those take whole arrays."""
    if not any(expression.has(Foreign) for expression in expressions):
        return _compiled(_source(problem, expressions))

    def on_arrays(t: float, x: Array, u: Array, out: Array) -> None:
        wrapped = (state.wrapped(row) for state, row in zip(problem.states, x, strict=False))
        out[:] = values(expressions, problem.variables, t, *wrapped, *u)

    return on_arrays


def _source(problem: Problem, expressions: list[Expr]) -> str:
    """Printed from the expression trees with every symbol renamed, so no user text reaches it."""
    count = len(problem.states)
    names = ["t", *(f"x{i}" for i in range(count)), *(f"u{j}" for j in range(len(problem.controls.names)))]
    lines, results = statements(expressions, dict(zip(problem.variables, names, strict=True)))
    loop = [f"x{i} = x[{i}, path]" for i in range(count)]
    # Paths keep their whole turns; the model sees the phase within its range.
    loop += [
        f"x{i} -= {state.length!r} * Floor((x{i} - {state.lower!r}) * {1 / state.length!r})"
        for i, state in enumerate(problem.states)
        if state.periodic
    ]
    loop += [*lines, *(f"out[{row}, path] = {result}" for row, result in enumerate(results))]
    body = [f"{name} = u[{j}]" for j, name in enumerate(names[1 + count :])]
    body += ["for path in range(x.shape[1]):", *(f"    {line}" for line in loop)]
    return "\n    ".join(["def generated(t, x, u, out):", "widest_vectors()", *body])


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> Model:
    namespace = dict(_SCALAR)
    exec(source, namespace)
    # The address of a C callback is at hand. Looking up that of a jitted function takes 0.1 ms a call.
    return numba.cfunc(SIGNATURE, **OPTIONS | IN_ORDER)(namespace["generated"])
