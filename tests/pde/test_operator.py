"""The discrete generator: conservation, duality, the sparse matrix, and orders of convergence."""

import math

import numpy as np
import pytest
from problems import CIRCLE, GOOD, KINDS, line, random_control
from scipy.linalg import expm
from scipy.special import iv

import fpsolver as fp
from fpsolver.control.paper.increment import discrete
from fpsolver.pde.geometry.candidates import geometries
from fpsolver.pde.space.stencils import HIGH_ORDER, POSITIVE
from fpsolver.pde.stepping.polynomials import TIME_ORDER
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing

SCHEMES = ["high-order", "positive"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_theta_conserves_mass_and_the_pairing(scheme):
    on = fp.discretise(fp.load("theta", alpha=0), GOOD, grid=(64, 32), scheme=scheme)
    masses, p = on.forward(GOOD) * on.volumes, on.backward(GOOD)
    assert np.abs(masses.sum(axis=(1, 2)) - 1).max() < 1e-12
    assert np.ptp((masses * p).sum(axis=(1, 2))) < 1e-12


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_equals_the_sparse_matrix(kind, scheme):
    if (kind, scheme) == ("correlated", "positive"):
        with pytest.raises(fp.InputError, match="correlated noise"):
            fp.discretise(KINDS[kind](), scheme=scheme).generator()
        return
    problem = KINDS[kind]()
    on = fp.discretise(problem, scheme=scheme, grid=[17, 13, 11][: len(problem.states)])
    _assert_the_kernel_is(on.generator(0.3, [0.4]), _stepper(on))


def test_the_kernel_equals_the_sparse_matrix_in_four_correlated_states():
    ends = [CIRCLE, *({"range": [-1, 1], "boundary": kind} for kind in ("absorbing", "reflecting")), {}]
    states = {
        x: {"drift": f"cos({y}) - sin({x})", "noise": [f"1 + sin({y})/2", 0.3 * i], "initial": 0.1, **own}
        for i, (x, y, own) in enumerate(zip("abcd", "bcda", ends, strict=True))
    }
    on = fp.discretise(fp.Problem(horizon=1, states=states, killing="1 + cos(a)"), grid=(11, 10, 13, 12))
    _assert_the_kernel_is(on.generator(), _stepper(on))


def _stepper(on):
    return on._intervals(on.problem.controls.guess).propagator.stepper


def _assert_the_kernel_is(matrix, stepper):
    grid = stepper.grid
    vector = np.random.default_rng(0).random(len(grid.unknowns))
    for transposed, operator in ((False, matrix), (True, matrix.T)):
        flat, expected = grid.field(), operator @ vector
        flat[grid.unknowns] = vector
        applied = stepper.applied(flat, transposed=transposed)[grid.unknowns]
        assert np.abs(applied - expected).max() < 1e-13 * np.abs(expected).max()


def test_stiff_diffusion_matches_the_matrix_exponential_in_little_work():
    x = {"drift": "sin(x)", "noise": 3, "initial": "vonmises(1, 9)", **CIRCLE}
    on = fp.discretise(fp.Problem(horizon=1, states={"x": x, "y": {"initial": 0, **CIRCLE}}), grid=(100, 10))
    budget = _stepper(on).budget
    before, (start, end) = budget.spent, (on.forward() * on.volumes).reshape(2, -1)
    norm = abs(on.generator()).sum(axis=1).max()
    assert np.abs(end - expm(on.generator().T.toarray()) @ start).max() < 1e-11
    # RK4 takes four stages for each 2.8 / norm of time.
    assert (budget.spent - before) / _stepper(on)._marcher.pace.stage_work < 4 * norm / 2.8 / 8


@pytest.mark.parametrize("geometry", ["frame", "cap"])
@computing()
def test_the_transpose_the_increment_and_the_gradient_are_exact_on_each_geometry(geometry):
    states = {
        "x": {"drift": "x*(1 - x^2 - y^2) - 3*y + u", "noise": 0.03, "initial": "normal(1, 0.03)"},
        "y": {"drift": "y*(1 - x^2 - y^2) + 3*x", "noise": 0.03, "initial": "normal(0, 0.03)"},
    }
    cost = {"terminal": "x", "running": "u^2 + y^2"}
    problem = fp.Problem(horizon=2, states=states, controls={"names": ["u"], "intervals": 4}, cost=cost)
    control, direction = random_control(problem, 1, 0.1), random_control(problem, 2, 0.1)
    grids = [
        each.grid(points=(20, 20))
        for each in geometries(system_of(problem).under(control), "high-order", 1e-3)
    ]
    grid = next(
        grid for grid in grids if (grid.frame if geometry == "frame" else grid.cap and not grid.frame)
    )
    on = fp.Discretisation(problem, grid, math.inf)
    forward, gradient = on.cost_and_gradient(control)
    assert forward == pytest.approx(on.cost(control), abs=1e-11)
    change = on.cost(control + direction) - forward
    assert discrete(on._intervals(control), control, control + direction).sum() == pytest.approx(
        change, abs=1e-11
    )
    above, below = (on.cost(control + h * direction) for h in (1e-5, -1e-5))
    assert (above - below) / 2e-5 == pytest.approx(np.vdot(gradient, direction), rel=1e-5)


def test_the_positive_scheme_stays_positive_where_high_order_does_not():
    problem = fp.load("theta")
    lowest = [fp.discretise(problem, GOOD, grid=(64, 32), scheme=s).forward(GOOD).min() for s in SCHEMES]
    assert lowest[0] < -1e-3 and lowest[1] >= 0


def _slope(errors):
    return -np.polyfit(np.log(list(errors)), np.log(np.abs(list(errors.values()))), 1)[0]


def _separate(terminal):
    x = {"drift": 1, "initial": "vonmises(0, 2)", **CIRCLE}
    return fp.Problem(
        horizon=1, states={"x": x, "y": {"noise": 1, "initial": 0}}, cost={"terminal": terminal}
    )


def test_order_along_an_axis_of_drift():
    problem, exact = _separate("cos(2*x - 2)"), iv(2, 2) / iv(0, 2)
    errors = {n: fp.discretise(problem, grid=(n, 10), time_factor=40).cost() - exact for n in (32, 48, 64)}
    assert _slope(errors) == pytest.approx(HIGH_ORDER.order, abs=0.3)


@pytest.mark.parametrize(("scheme", "order"), [("high-order", 8), ("positive", POSITIVE.order)])
def test_order_along_an_axis_of_diffusion(scheme, order):
    problem, exact = _separate("cos(2*y)"), math.exp(-2)
    grids = {n: fp.discretise(problem, grid=(10, n), rtol=1e-10, scheme=scheme) for n in (81, 121, 161)}
    errors = {}
    for n, on in grids.items():
        y = on.axes["y"]
        errors[n] = np.abs(on.backward()[0, 0] - exact * np.cos(2 * y))[np.abs(y) < 1].max()
    assert _slope(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("drift", ["1", "1 + sin(5*t)"])
def test_order_in_time(drift):
    problem = line(
        drift=f"({drift})*(1 + cos(x)/2)", initial="vonmises(0, 2)", cost={"terminal": "cos(x)"}, **CIRCLE
    )
    short = np.empty((16, 0))  # over longer intervals the exact series would take RK4's place
    cost = {n: fp.discretise(problem, grid=16, time_factor=n).cost(short) for n in (1, 2, 4, 64)}
    assert _slope({n: cost[n] - cost[64] for n in (1, 2, 4)}) == pytest.approx(TIME_ORDER, abs=0.3)


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [(kind, "high-order") for kind in KINDS] + [("circle", "positive"), ("time", "positive")],
)
def test_the_gradient_leaves_a_second_order_remainder(kind, scheme):
    problem = KINDS[kind]()
    control, direction = random_control(problem, 1), random_control(problem, 2)
    on = fp.discretise(problem, control, scheme=scheme)
    cost, gradient = on.cost_and_gradient(control)
    steps = (1e-2, 3e-3, 1e-3)
    remainders = {
        1 / h: on.cost(control + h * direction) - cost - h * np.vdot(gradient, direction) for h in steps
    }
    assert _slope(remainders) == pytest.approx(2, abs=0.1)


def test_a_tight_memory_budget_changes_no_result():
    results = [fp.solve("theta", iterations=1, grid=(32, 32), rtol=0.1, max_memory=gb) for gb in (2, 0.002)]
    assert np.array_equal(results[0].control, results[1].control)
    assert results[0].optimality == results[1].optimality
