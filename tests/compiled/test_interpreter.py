"""The interpreter against NumPy, and its derivatives against SymPy's."""

import numpy as np
import pytest
from problems import line

from fpsolver.compiled import graph
from fpsolver.compiled.program import Program
from fpsolver.expressions.numeric import values

TEXTS = [
    "x^3 - 2*x*t + 1/(1 + x^2)",
    "sin(3*x)*cos(x - t) + tan(x/9)",
    "exp(-x^2)*tanh(5*x - t) + log(2 + x) - sqrt(3 + x)^3",
    "abs(x)^1.3 + max(x, t/3)*floor(4*x) + 2^x",
    "where(x > 0, sqrt(x), x^2) + erf(x) - erfc(2*x) + atan2(x, t)",
    "asin(x/2) + acos(x/3) + atan(x) + sinh(x) + cosh(x) + asinh(x) + acosh(3 + x) + atanh(x/2)",
    "t^2",
]


def _run(drift, points):
    """The value and the slope by the interpreter, and the problem."""
    problem, t, x = line(drift=drift, initial=0), graph.scalar("t"), graph.field("x")
    value = graph.converter(dict(zip(problem.variables, (t, x), strict=True)))(problem.drift[0])
    (slope,) = graph.pullback([(value, graph.ONE)], [x])
    out = np.empty((2, points.size))
    Program([t], [[x]], {0: value, 1: slope}).run(np.array([0.7]), points[None], out=out)
    return out, problem


@pytest.mark.parametrize("text", TEXTS)
def test_values_and_slopes(text):
    points = np.random.default_rng(0).uniform(-1, 1, 700)
    found, problem = _run(text, points)
    exact = values([*problem.drift, problem.drift[0].diff(*problem.symbols)], problem.variables, 0.7, points)
    assert found == pytest.approx(exact, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("name", ["exp", "log", "tanh"])
def test_elementary_functions_over_the_whole_range(name):
    sizes = np.append(np.geomspace(1e-320, 1e308, 2000), [0, 1, 709.7, 710, 745, 746, np.inf, np.nan])
    points = np.concatenate([sizes, -sizes, np.linspace(-700, 700, 999)])
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(points)
    np.testing.assert_allclose(_run(f"{name}(x)", points)[0][0], exact, rtol=1e-15, atol=1e-322)


def test_a_steep_switch_has_a_finite_slope_where_its_exponential_overflows():
    found = _run("1/(1 + exp((x - 37)/0.05))", np.array([0.0, 37.0, 99.0]))[0]
    assert found == pytest.approx(np.array([[1, 0.5, 0], [0, -5, 0]]))


def test_a_callable_is_called_and_its_exception_crosses_the_kernel():
    points = np.linspace(0, 1, 600)
    assert _run(lambda x, t: t * x**2, points)[0] == pytest.approx(np.array([0.7 * points**2, 1.4 * points]))

    def fussy(x):
        return x if x.max() < 0.9 else [][0]

    with pytest.raises(IndexError):
        _run(fussy, points)
