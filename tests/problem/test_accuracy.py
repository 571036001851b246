"""An expression is computed as written, or at least as accurately: values, slopes, factors and moments."""

import math
import pickle
import random
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
import sympy
from problems import line

import fpsolver as fp
from fpsolver.expressions.functions import NUMPY, degree, switches
from fpsolver.expressions.numeric import values
from fpsolver.expressions.separation import expand

EPS = 2.0**-52
# The bounds below count one rounding for each operation, and a call can have several.
SLACK = 8
# Near the end of the range, a float loses digits to underflow.
TINY = 1e-290
T, X, U = sympy.symbols("t x u")


def _problem(drift, **keys):
    states = {"x": {"drift": drift, "initial": 0}}
    return fp.Problem(horizon=1, states=states, controls={"names": ["u"]}, **keys)


def _parsed(text):
    return _problem(text).drift[0]


def _at(expression, x, t=0.0, u=0.0):
    return float(values([expression], (T, X, U), t, x, u)[0])


def _from_factors(expression, x, t=0.0, u=0.0):
    weights, shapes, remainder = expand(expression, (X,), [x])
    products = (_at(w, x, t, u) * _at(s, x, t, u) for w, s in zip(weights, shapes, strict=True))
    return sum(products) + _at(remainder, x, t, u)


class Exact(NamedTuple):
    """A text, its true value and slope in x, and bounds on the rounding of each when computed as written."""

    text: str
    value: mpmath.mpf
    slope: mpmath.mpf = 0
    error: mpmath.mpf = 0
    slope_error: mpmath.mpf = 0


def _rounded(text, value, slope, error, slope_error):
    return Exact(text, value, slope, error + EPS * abs(value) + TINY, slope_error + EPS * abs(slope) + TINY)


def _plus(a, b, sign=1, brackets=True):
    text = f"{a.text} {'+' if sign > 0 else '-'} {b.text}"
    value, slope = a.value + sign * b.value, a.slope + sign * b.slope
    slope_error = a.slope_error + b.slope_error + EPS * (abs(a.slope) + abs(b.slope))
    return _rounded(f"({text})" if brackets else text, value, slope, a.error + b.error, slope_error)


def _times(a, b):
    error = abs(a.value) * b.error + abs(b.value) * a.error + a.error * b.error
    slope_error = sum(
        abs(p.value) * (q.slope_error + EPS * abs(q.slope)) + p.error * (abs(q.slope) + q.slope_error)
        for p, q in ((a, b), (b, a))
    )
    slope = a.value * b.slope + b.value * a.slope
    return _rounded(f"({a.text}*{b.text})", a.value * b.value, slope, error, slope_error)


def _bell(z):
    return 2 / mpmath.sqrt(mpmath.pi) * mpmath.exp(-(z**2))


def _logistic(z):
    return 1 / (1 + mpmath.exp(z))


# How each is written, its value and its derivative.
CALLS = [
    ("exp({})", mpmath.exp, mpmath.exp),
    ("sin({})", mpmath.sin, mpmath.cos),
    ("cos({})", mpmath.cos, lambda z: -mpmath.sin(z)),
    ("tanh({})", mpmath.tanh, lambda z: mpmath.sech(z) ** 2),
    ("sech({})", mpmath.sech, lambda z: -mpmath.sech(z) * mpmath.tanh(z)),
    ("atan({})", mpmath.atan, lambda z: 1 / (1 + z**2)),
    ("asinh({})", mpmath.asinh, lambda z: 1 / mpmath.sqrt(1 + z**2)),
    ("erf({})", mpmath.erf, _bell),
    ("erfc(-{})", lambda z: mpmath.erfc(-z), _bell),
    ("(1/(1 + exp({})))", _logistic, lambda z: -_logistic(z) * _logistic(-z)),
    ("({}^2)", lambda z: z**2, lambda z: 2 * z),
    ("({}^6)", lambda z: z**6, lambda z: 6 * z**5),
    ("(2^{})", lambda z: 2**z, lambda z: 2**z * mpmath.log(2)),
]


def _called(call, a):
    form, f, slope = call
    # A rounding of the argument is allowed for, since exp(a)^2 is computed as exp(2 a).
    reach = a.error + EPS * abs(a.value)
    error, bend = (max(abs(g(a.value + s * reach) - g(a.value)) for s in (-1, 1)) for g in (f, slope))
    outer = slope(a.value)
    slope_error = (abs(outer) + bend) * a.slope_error + (bend + TINY) * abs(a.slope)
    return _rounded(form.format(a.text), f(a.value), outer * a.slope, error, slope_error)


def _random(rng, names, depth):
    if depth == 0:
        first, second = rng.choice([("x", "shift"), ("shift", "x"), ("x", "u"), ("u", "shift")])
        gap = _plus(names[first], names[second], -1, brackets=False)
        gap = _plus(gap, names["t"], -1) if rng.random() < 0.4 else gap._replace(text=f"({gap.text})")
        scale = rng.choice([1, 3, 1 / 0.07, 333.3, 1e3])
        return _times(Exact(repr(scale), mpmath.mpf(scale)), gap)
    a, kind = _random(rng, names, depth - 1), rng.random()
    if kind < 0.6:
        return _called(rng.choice(CALLS), a) if abs(a.value) < 1e5 else a
    b = _random(rng, names, rng.randrange(depth))
    found = _times(a, b) if kind < 0.8 else _plus(a, b, rng.choice([-1, 1]))
    # As written, two parts beyond the range of floats have no sum or product.
    return found if max(abs(a.value), abs(b.value)) < 1e100 else a


def _case(seed, uncertain):
    """An expression, and the point at which it is known. x and u may be `uncertain` by a rounding."""
    rng = random.Random(seed)
    shift = rng.choice([37.0, -1e4, 1e8 + 0.1, 3e11])
    point = {"x": shift + rng.uniform(-1, 1), "t": rng.random(), "u": shift + rng.uniform(-1, 1)}
    names = {
        name: Exact(name, mpmath.mpf(v), int(name == "x"), uncertain * EPS * abs(v))
        for name, v in point.items()
    }
    names["shift"] = Exact(f"({shift!r})", mpmath.mpf(shift))
    with mpmath.workdps(60):
        return _random(rng, names, rng.randrange(4)), point


@pytest.mark.parametrize("seeds", [range(start, start + 100) for start in range(0, 400, 100)], ids=str)
def test_random_expressions_with_large_shifts_and_steep_scales(seeds):
    checked = 0
    for seed in seeds:
        exact, point = _case(seed, uncertain=False)
        if max(abs(exact.value), abs(exact.slope)) > 1e100:
            continue
        expression, checked = _parsed(exact.text), checked + 1
        assert abs(_at(expression, **point) - exact.value) <= SLACK * exact.error, exact.text
        assert abs(_at(expression.diff(X), **point) - exact.slope) <= SLACK * exact.slope_error, exact.text
        # Writing k (x - u) as k x - k u rounds x and u once more.
        allowed = _case(seed, uncertain=True)[0].error
        assert abs(_from_factors(expression, **point) - exact.value) <= SLACK * allowed, exact.text
        calls = expression.atoms(sympy.Function) | expression.diff(X).atoms(sympy.Function)
        assert {type(call).__name__ for call in calls} <= set(NUMPY)
    assert checked > len(seeds) / 2


@pytest.mark.parametrize(
    ("text", "point", "value"),
    [
        ("(x - 1e8)/0.3", (1e8 + 0.25,), 0.25 / 0.3),
        ("x - 1e8 - 0.1", (1e8 + 0.25,), 0.15),
        ("(x - 1e4 - t)^6", (1e4 + 0.5, 0.25), 0.25**6),
        ("(x - u)^2", (1e8 + 0.5, 0, 1e8), 0.25),
        ("cos(x - t)", (1e9, 0.5), math.cos(1e9 - 0.5)),
        ("exp(x)*exp(1 - x)", (900,), math.e),
        ("(x/1000)^200", (1000,), 1),
        ("(x/u)^100", (1e5, 0, 1e5), 1),
        ("erfc(-x)", (-10,), math.erfc(10)),
        ("x - 1e8 > 1e-9", (1e8,), 0),
        ("x - 1e8 >= 1e-9", (1e8,), 0),
    ],
)
def test_values_and_their_factors(text, point, value):
    for compute in (_at, _from_factors):
        assert compute(_parsed(text), *point) == pytest.approx(value, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "1/(1 + exp(20*x))",
        "1/(2 + exp(20*x) + exp(-30*x))^2",
        "1/cosh(20*x)^2",
        "1/(1 + 2^(30*x))",
        "1/(1 + x^200)",
        "exp(-exp(20*x))",
        "tanh(exp(20*x))",
        "atan(sinh(20*x))",
        "min(1, exp(20*x))",
    ],
)
def test_slopes_stay_finite_through_an_overflow(text):
    first = _parsed(text).diff(X)
    found = values([first, first.diff(X)], [X], np.linspace(5, 50, 4501))
    assert np.abs(found).max() < 1e-30


def test_a_ratio_of_huge_numbers_is_flat():
    slope = _parsed("exp(x)/(1 + exp(x))").diff(X)
    assert np.abs(values([slope], [X], np.linspace(50, 709, 100))).max() < SLACK * EPS


@pytest.mark.parametrize("name", ["tan", "asin", "acos", "atanh", "sinh", "log", "erf", "sqrt", "acosh"])
def test_the_slope_of_each_function(name):
    x = 1.3 if name == "acosh" else 0.3
    exact = float(mpmath.diff(getattr(mpmath, name), x))
    assert _at(_parsed(f"{name}(x)").diff(X), x) == pytest.approx(exact, rel=1e-13)


def test_slopes_in_a_second_argument():
    assert _at(_parsed("atan2(x, 2) + atan2(3, x)").diff(X), 1) == pytest.approx(2 / 5 - 3 / 10)
    assert _at(_parsed("x^u").diff(U), 2, u=3) == pytest.approx(8 * math.log(2))
    assert [_at(_parsed("x^u").diff(symbol), 0, u=3) for symbol in (X, U)] == [0, 0]


@pytest.mark.parametrize(
    ("expression", "x", "value"),
    [
        (1 / (1 + sympy.exp((X - 37) / 0.05)), 37, 0.5),
        (-X * sympy.exp(-(X - 8) / 0.01), 8, -8),
        ((X / 1000) ** 200, 1000, 1),
        (3 * sympy.erfc(-X), -10, 3 * math.erfc(10)),
        (X * sympy.erfc(-X), -10, -10 * math.erfc(10)),
        (sympy.Add(X, -1e8, -0.1, evaluate=False), 1e8 + 0.25, 0.15),
    ],
    ids=range(6),
)
def test_what_sympy_rewrote_before_it_arrived(expression, x, value):
    assert _at(_parsed(expression), x) == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("var(x)", lambda d: d.var()),
        ("var(x/0.3 - 1e8/0.3 > 0)", lambda d: (d > 0).var()),
        ("var((x - 1e8)/0.3)", lambda d: d.var() / 0.09),
        ("var(x*E(x - 1e8))", lambda d: d.var() * d.mean() ** 2),
        ("E((x - E(x))^3)", lambda d: ((d - d.mean()) ** 3).mean()),
        ("(x - E(x))^4", lambda d: ((d - d.mean()) ** 4).mean()),
        ("E(((x - E(x))/sqrt(var(x)))^4)", lambda d: ((d - d.mean()) ** 4).mean() / d.var() ** 2),
        ("E((x - 1e8 - t)^6)", lambda d: ((d - 1) ** 6).mean()),
        ("E(exp(x - 1e8)*exp(E(x - 1e8)))", lambda d: np.exp(d + d.mean()).mean()),
    ],
)
def test_moments_far_from_zero(text, exact):
    distances = np.array([-1.0, 0.25, 0.5, 2.0])
    statistic = line({"m": text}, initial=1e8 + 0.125).observed["m"]
    means = values(statistic.features, [X], 1e8 + distances).mean(axis=1)
    assert statistic.value(means) == pytest.approx(exact(distances), rel=1e-13)


def test_brackets_hide_no_structure():
    problem = _problem("2*(u*(1 - x) - x) + sin(x - t)", cost={"running": "3*(u^2 + x^2 + 1)*(1 + t)"})
    assert degree(problem.drift[0], {U}) == 1 and expand(problem.drift[0], (X,), [0]).remainder == 0
    assert [_at(part, 2, 1, 3) for part in problem.running] == [60, 24]
    noise = _parsed("0.3*sqrt(x*(1 - x))*exp(t)")
    assert noise.xreplace({X: sympy.Float(1)}).is_zero
    assert _at(noise * noise, 2) == pytest.approx(-0.18)
    slope = _parsed("1/(1 + exp(x))").diff(X)
    assert switches(slope) == [] and pickle.loads(pickle.dumps(slope)) == slope


@pytest.mark.parametrize(
    "text",
    ["(1 + x + u + x*" * 38 + "x" + ")" * 38, " + ".join(f"x*{k}^t" for k in range(2, 600))],
    ids=["deep", "long"],
)
def test_the_largest_expressions_keep_within_the_recursion_limit(text):
    expression = _problem(text, cost={"running": text}).drift[0]
    assert _from_factors(expression, 0.5, 0.5, 0.5) == pytest.approx(_at(expression, 0.5, 0.5, 0.5))
    assert math.isfinite(_at(expression.diff(X), 0.5, 0.5, 0.5))


def test_a_steep_switch_far_from_zero():
    below = "1/(1 + exp((x - 37)/0.05))"
    problem = line({"m": below}, drift="37 - x", noise=0.2, initial="normal(37, 0.1)")
    assert fp.evaluate(problem).observed.m.value == pytest.approx(0.5, abs=6.1e-5)


def test_a_brief_pulse_late_in_the_run():
    state = {"drift": "where(t > 8, exp(-(t - 8)/0.01), 0)", "noise": 1, "initial": "normal(0, 1)"}
    problem = fp.Problem(horizon=10, states={"x": state}, observe={"m": "x"})
    assert fp.evaluate(problem).observed.m.value == pytest.approx(0.01, abs=2.4e-6)
