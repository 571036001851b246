"""The expression parser, and what a problem refuses."""

import contextlib
import math
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import line, steered

import fpsolver as fp
from fpsolver.expressions.numeric import values


def _at(text, x, **keys):
    problem = fp.Problem(horizon=1, states={"x": {"drift": text, "initial": 0}}, **keys)
    return values(problem.drift, problem.variables, 0.0, x)[0]


def _combined(parts):
    signs = {"+": operator.add, "-": operator.sub, "*": operator.mul}
    calls = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "-": operator.neg}
    binary = st.tuples(parts, st.sampled_from(list(signs)), parts)
    unary = st.tuples(st.sampled_from(list(calls)), parts)
    return binary.map(lambda b: (f"({b[0][0]} {b[1]} {b[2][0]})", signs[b[1]](b[0][1], b[2][1]))) | unary.map(
        lambda u: (f"{u[0]}({u[1][0]})", calls[u[0]](u[1][1]))
    )


# Pairs of a text and its value at x = 0.7.
EXPRESSIONS = st.recursive(
    st.just(("x", 0.7)) | st.floats(0, 9).map(lambda v: (repr(v), v)), _combined, max_leaves=10
)


@given(EXPRESSIONS)
def test_an_expression_has_the_value_of_its_tree(pair):
    assert _at(pair[0], 0.7) == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


@given(
    st.text()
    | st.lists(st.sampled_from([*"x019.e+-*/^(),<= ", "sin", "E", "log", "max", "t"]), max_size=14).map(
        "".join
    )
)
def test_any_text_gives_an_expression_or_a_refusal(text):
    with contextlib.suppress(fp.InputError):
        assert np.shape(_at(text, 0.7)) == ()


@pytest.mark.parametrize(
    ("text", "value"),
    [("-x^2", -4), ("2^x^2", 16), ("2**-x", 0.25), ("8/x/2", 2), ("1 < x <= 2", 1), ("−x·3", -6), ("x²", 4)],
)
def test_precedence_and_typography(text, value):
    assert _at(text, 2.0) == value


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "I", "S", "σ", "E", "N", "beta", "exp", "np", "x0", "s0"]
)
def test_any_other_name_is_the_users(name):
    assert _at(f"{name}*x + exp(0)", 2.0, parameters={name: 3}) == 7


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"drift": "2x"}, r"states.x.drift = '2x'.*2\*x"),
        ({"drift": "-gama*x"}, "'gama' is not defined"),
        ({"dirft": "x"}, "did you mean 'drift'"),
        ({"drift": "__import__('os').getcwd()"}, "not allowed"),
        ({"drift": "9^9^9^9"}, "smaller power"),
        ({"drift": "(x^100)^100"}, "limit of 200"),
        ({"drift": "(" * 500 + "x" + ")" * 500}, "nested deeper"),
        ({"drift": "+".join(["x"] * 10**5)}, "limit of 4000"),
        ({"drift": [1, 2]}, "neither a number nor an expression"),
        ({"drift": "x > 0 and x < 1"}, r"\(a\)\*\(b\) for and"),
        ({"drift": lambda x: math.sin(x)}, "states.x.drift.*NumPy arrays"),
        ({"drift": lambda x: None}, "states.x.drift.*NumPy arrays"),
        ({"initial": "normal(E(x), 1)"}, "only in a drift"),
        ({"initial": 3, "range": [0, 1], "boundary": "reflecting"}, "initial = 3.*outside the range"),
        ({"initial": "normal(0, -1)"}, "standard deviation"),
        ({"range": [0, 1]}, "boundary is missing"),
        ({"range": [0, "inf"], "boundary": "periodic"}, "two finite ends"),
    ],
)
def test_a_refusal_names_the_key_the_value_and_the_remedy(state, words):
    with pytest.raises(fp.InputError, match=words):
        line(**{"initial": 0} | state)


def test_definitions_may_not_be_circular_or_explode():
    with pytest.raises(fp.InputError, match="a -> b -> a"):
        _at("a", 0, define={"a": "b + 1", "b": "a"})
    doubling = {f"a{i + 1}": f"sin(a{i}) + cos(a{i})" for i in range(30)}
    with pytest.raises(fp.InputError, match="limit"):
        _at("a30", 0, define={"a0": "x", **doubling})


@pytest.mark.parametrize("job", [fp.evaluate, fp.crosscheck])
def test_a_coefficient_that_is_not_finite_where_the_law_lives(job):
    with pytest.raises(fp.InputError, match=r"states.x.drift = 'log\(x\)' is not finite"):
        job(line({"m": "x"}, drift="log(x)", noise=1, initial="normal(0, 1)"))


def test_a_square_root_noise_is_told_that_it_needs_a_range():
    with pytest.raises(fp.InputError, match=r"noise = 'sqrt\(x\)' is not finite.*range"):
        fp.evaluate(line({"m": "x"}, drift="0.2 - x", noise="sqrt(x)", initial=0.1))


def test_a_coefficient_may_be_undefined_far_from_the_law():
    found = fp.evaluate(line({"m": "x"}, drift="-log(x/5)", noise=0.3, initial=5)).observed.m
    assert found.value == pytest.approx(5, abs=0.01)


def test_changing_a_parameter_reads_no_text_again(monkeypatch):
    problem = steered()
    monkeypatch.setattr("fpsolver.problem.parser._Parser", None)
    assert fp.evaluate(problem.with_parameters(shift=1)).cost.total == pytest.approx(0.34, rel=1e-4)
