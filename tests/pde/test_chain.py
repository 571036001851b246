"""The parts of the solver of Bellman's equation, each against a slow and plain way to the same end."""

import itertools

import numpy as np
import pytest
from problems import line

import fpsolver as fp
from fpsolver.core.states import Boundary
from fpsolver.jobs.questions import question_for
from fpsolver.pde.bellman import ladder, linear, slots
from fpsolver.pde.bellman.chain import Chain, Mesh
from fpsolver.pde.bellman.hamiltonian import Hamiltonian
from fpsolver.pde.bellman.horizon import Horizon
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.machine import improve
from fpsolver.pde.bellman.outer import Pricing
from fpsolver.settings import Settings

_WALLS = (Boundary.REFLECTING, Boundary.REFLECTING)


def _chain(problem, axes, steps=1, **settings):
    chosen = Settings(**settings)
    question = question_for(problem, None, chosen)
    mesh = Mesh([Ticks(nodes, _WALLS) for nodes in axes], np.linspace(0, 1, steps + 1), 1)
    return Chain(Hamiltonian(question), mesh, np.ones(question.layout.size), chosen.budget())


def _improved(chain, p):
    """Return the choices after a few improvements at a fixed p, and H(p) under them."""
    stage, choices, level = chain.stages(1)[0], chain.first_choices(np.zeros(1))[0], np.zeros_like(p)
    stage[[slots.SPAN, slots.BEFORE, slots.SLACK]] = 0.1
    with chain.running():
        for _ in range(3):
            improve(chain.machine, stage, choices, p, level)
    return choices, level


def _plane(seed, **settings):
    """A chain in two states with shared noise, on uneven nodes, under the best choices for a random p."""
    rng = np.random.default_rng(seed)
    problem = fp.Problem(
        horizon=1,
        states={
            "x": {"drift": "3*y", "noise": [0.5, 0.3], "initial": 0},
            "y": {"drift": "u - 4*x", "noise": [0, 0.6], "initial": 0},
        },
        controls={"names": ["u"], "bounds": [-5, 5]},
        cost={"running": "u^2/10"},
    )
    chain = _chain(problem, [np.cumsum(rng.uniform(0.1, 0.3, count)) - 1 for count in (11, 9)], **settings)
    x, y = chain.lattice.coordinates
    _improved(chain, np.sin(rng.normal() * x + y) + x * y)
    return chain, rng


@pytest.mark.parametrize("seed", range(3))
def test_the_monotone_scheme_has_no_negative_rate(seed):
    monotone, higher = (_plane(seed, scheme=scheme)[0] for scheme in ("positive", "high-order"))
    assert monotone.matrix.rates[: monotone.jumps].min() > -1e-12
    assert higher.matrix.rates[: higher.jumps].min() < -0.1


@pytest.mark.parametrize(("seed", "transposed"), [(0, False), (1, False), (0, True), (1, True)])
def test_a_step_solves_its_dense_system(seed, transposed):
    chain, rng = _plane(seed)
    matrix, size = chain.matrix, chain.lattice.size
    dense = np.diag(matrix.diagonal)
    for others, rates in zip(matrix.neighbours, matrix.rates, strict=False):
        np.subtract.at(dense, (np.arange(size), others), matrix.lengths * rates)
    x = (right := rng.normal(size=size)).copy()
    linear.factorise(matrix)
    linear.solve(matrix, x, np.ones(size), 1e-12, transposed)
    assert x == pytest.approx(np.linalg.solve(dense.T if transposed else dense, right), abs=1e-9)


@pytest.mark.parametrize(
    ("drift", "running", "function"),
    [
        ("u + v", "u^2 + u*v + 2*v^2", lambda u, v, q: (u + v) * q + u**2 + u * v + 2 * v**2),
        ("u - v", "abs(u) + max(v, 0)/2", lambda u, v, q: (u - v) * q + abs(u) + np.maximum(v, 0) / 2),
        ("u*v", "u^2 - v^2/4", lambda u, v, q: u * v * q + u**2 - v**2 / 4),
        ("u + v", "sqrt(u^2 + v^2 + 0.1)", lambda u, v, q: (u + v) * q + np.sqrt(u**2 + v**2 + 0.1)),
        ("sin(3*u) + v", "u/5 + v^4", lambda u, v, q: (np.sin(3 * u) + v) * q + u / 5 + v**4),
    ],
    ids=["quadratic", "kinks", "a saddle", "a norm", "several minima"],
)
def test_the_controls_are_as_good_as_any_of_a_fine_scan(drift, running, function):
    controls = {"names": ["u", "v"], "bounds": [-1, 2]}
    problem = line(drift=drift, noise=3, initial=0, controls=controls, cost={"running": running})
    x = np.linspace(-3, 3, 41)
    choices, _ = _improved(_chain(problem, [x]), x**2 / 2)
    u, v = choices[slots.CONTROLS :][:2, 1:-1]
    scan = np.linspace(-1, 2, 301)
    least = function(*np.ix_(scan, scan, x[1:-1])).min(axis=(0, 1))
    assert (function(u, v, x[1:-1]) <= least + 1e-6).all()


def test_the_order_is_two_and_the_law_has_the_cost_of_the_cost_to_go():
    """With little noise the drift needs added diffusion, which the higher order has to take back."""
    cost = {"terminal": "x^2", "running": "u^2"}
    problem = line(drift="u", noise=0.1, initial=1, controls={"names": ["u"]}, cost=cost)
    errors = []
    for count in (40, 80, 160):
        chain = _chain(problem, [np.linspace(-1, 3, count + 1)], count // 4, rtol=1e-9)
        answer = Horizon(chain).solve(Pricing.first(chain.accounts).prices)
        errors.append(answer.readings[0] - 0.5 - 0.01 * np.log(2))
        assert answer.unsettled[0] < 1e-10 and abs(answer.mass_defect) < 1e-12
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("rungs", range(ladder.RUNGS, 9))
def test_a_ladder_covers_the_limit_at_orders_other_than_its_own(rungs):
    rng = np.random.default_rng(rungs)
    fineness = list(itertools.islice(ladder.multiples(), rungs))
    orders, higher = rng.uniform(0.6, 3, 1000), rng.uniform(-1, 1, 1000)
    limit, error = ladder.extrapolated(fineness, [(1 + higher / n) / n**orders for n in fineness])
    assert (np.abs(limit) <= error).all() and np.median(error * fineness[-1] ** orders) < 5
