"""Populations that read their own law: closed forms, the order in time, limits, and the adjoint."""

import math
import re

import numpy as np
import pytest
from problems import CIRCLE, COUPLED, covers, line, random_control
from scipy.integrate import solve_ivp
from scipy.special import iv

import fpsolver as fp
from validation.problems.wide.coupled import FAMILIES, known_population

ORDER = {"order": "sqrt(E(cos(x))^2 + E(sin(x))^2)"}
NEURON = {"range": ["-inf", 2], "boundary": "absorbing", "reset": {"x": 1}}


def _without_a_number(problem, cause, **settings):
    with pytest.warns(fp.UnresolvedWarning, match=cause):
        result = fp.evaluate(problem, **settings)
    assert result.status == "unresolved"
    assert all(entry.value is None or math.isnan(entry.value) for entry in result.observed.values())
    return result


@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=FAMILIES)
def test_the_error_covers_the_truth_in_each_family(seed):
    known = known_population(seed)
    result = fp.evaluate(fp.Problem(**known.definition), **known.keywords)
    assert result.status == "converged"
    for path, truth in known.exact.items():
        entry = result.report
        for key in path.split(".")[:-1]:
            entry = entry[int(key) if key.isdigit() else key]
        assert abs(entry["value"] - truth) <= entry["error"] + 1e-11, path


def test_a_mean_that_feeds_itself_and_the_density_at_points():
    result = fp.evaluate(
        line({"m": "x"}, drift="2*E(x) - x", noise=1, initial=1), times=[0.5], at={"t": [1], "x": [3]}
    )
    assert covers(result.observed.m, math.e) and covers(result.observed.m.over_time[0], math.e**0.5)
    variance = (1 - math.exp(-2)) / 2
    density = math.exp(-((3 - math.e) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    assert covers(result.at[0].density, density)


def test_killing_by_the_surviving_mass_is_logistic():
    result = fp.evaluate(line({"alive": "E(1)"}, horizon=3, killing="2*E(1)", noise=1, initial=0))
    assert covers(result.observed.alive, 1 / 7)


def test_a_coefficient_that_jumps_with_an_average():
    result = fp.evaluate(line({"m": "x"}, horizon=2, drift="1 + 2*(E(x) > 0.7)", noise=0.5, initial=0))
    assert covers(result.observed.m, 0.7 + 3 * 1.3)


@pytest.mark.parametrize(
    ("bump", "area"),
    [
        ("exp(-((E(x) - 1.3)/0.002)^2)", math.pi**0.5),
        ("1/cosh((E(x) - 1.3)/0.002)", math.pi),
        ("max(0, 1 - abs(E(x) - 1.3)/0.002)", 1),
        ("(abs(E(x) - 1.3) < 0.002)", 2),
        ("spike(E(x))", 2),
    ],
)
def test_a_needle_in_a_function_of_an_average_is_not_stepped_over(bump, area):
    rows = {"x": [-1, 1.298, 1.299, 1.301, 1.304, 9], "y": [0, 0, 1, 1, 0, 0]}
    problem = fp.Problem(
        horizon=3,
        states={"x": {"drift": 1, "noise": 0.5, "initial": 0}},
        killing=f"20*{bump}".replace("E(x)", "E(x)/E(1)"),
        tables={"spike": rows},
        observe={"alive": "E(1)"},
    )
    assert covers(fp.evaluate(problem).observed.alive, math.exp(-20 * 0.002 * area))


@pytest.mark.parametrize(
    ("kernel", "truth"),
    [
        ("log(abs(x' - x))", -np.euler_gamma / 2),
        ("log((x' - x)^2)", -np.euler_gamma),
        ("abs(x' - x)^-0.5", math.gamma(0.25) / math.sqrt(2 * math.pi)),
        ("abs(x' - x)^-0.9", math.gamma(0.05) / 2**0.9 / math.sqrt(math.pi)),
        ("exp(-((x' - x - 0.77)/1e-4)^2)/1e-4", math.exp(-(0.77**2) / (4 + 1e-8)) / math.sqrt(4 + 1e-8)),
        ("exp(-((abs(x' - x) - 1)/1e-3)^2)/1e-3", 2 * math.exp(-1 / (4 + 1e-6)) / math.sqrt(4 + 1e-6)),
        ("(abs(x' - x - 0.3) < 0.002)/0.002", (math.erf(0.151) - math.erf(0.149)) / 0.004),
        ("abs(x' - x)^-0.95", math.gamma(0.025) / 2**0.95 / math.sqrt(math.pi)),
        *((f"exp(-(x' - x)^2/(2*{w}^2))/{w}", (w**2 + 2) ** -0.5) for w in (0.03, 0.007, 7e-4, 1e-5)),
    ],
)
def test_a_kernel_that_is_narrow_or_has_a_pole(kernel, truth):
    problem = line({"pair": f"E({kernel})"}, drift="-x", noise="sqrt(2)", initial="normal(0, 1)")
    result = fp.evaluate(problem, rtol=1e-6)
    assert result.source == "grid" and covers(result.observed.pair, truth)


def test_a_needle_whose_distance_varies_is_not_taken_for_nothing():
    problem = line({"pair": "E(exp(-((x' - 2*x - 0.77)/1e-5)^2))/1e-5"}, noise=1, initial=0)
    with pytest.warns(fp.UnresolvedWarning):
        fp.evaluate(problem, max_work=1e9)


def test_a_drift_with_a_pole_keeps_its_virial_identity():
    virial = {"virial": "var(x) + integral(E(sqrt(abs(x' - x))))"}
    problem = line(virial, drift="E(sign(x' - x)/sqrt(abs(x' - x)))", noise=1, initial="normal(0, 1)")
    assert covers(fp.evaluate(problem).observed.virial, 2)


def test_a_pole_that_is_not_integrable_is_refused():
    with pytest.raises(fp.InputError, match="soften"):
        fp.evaluate(line({"m": "x"}, drift="E(1/abs(x' - x))", noise=1, initial="normal(0, 1)"))


def test_a_pair_quantity_takes_no_second_axis():
    problem = line({"apart": "E(abs(x' - x))"}, noise=1, initial="normal(0, 1)")
    result = fp.evaluate(problem)
    assert list(result.grid) == ["x"] and covers(result.observed.apart, math.sqrt(8 / math.pi))


def test_a_delayed_rate_is_zero_before_its_delay():
    alone, felt = (
        fp.evaluate(
            line({"m": "x"}, drift=f"3 - x - {w}*rate(x, 1)", noise=1, initial=0, **NEURON)
        ).observed.m
        for w in (0, 5)
    )
    assert abs(alone.value - felt.value) <= alone.error + felt.error


def test_rate_is_still_free_as_a_name():
    problem = fp.Problem(
        horizon=1, parameters={"rate": 2}, states={"x": {"drift": "rate", "initial": 0}}, observe={"m": "x"}
    )
    assert covers(fp.evaluate(problem).observed.m, 2)


@pytest.mark.parametrize("drift", ["3*E(sin(x' - x))", "3*E(sin(x' - x)/(2 - cos(x' - x)))"])
def test_order_in_time(drift):
    problem = line(drift=drift, noise=1, initial="vonmises(0, 1)", cost={"terminal": "cos(x)"}, **CIRCLE)
    on = fp.discretise(problem, grid=24, rtol=0.1, time_factor=1)
    cost = {n: on.cost(np.empty((n, 0))) for n in (16, 32, 256)}
    assert math.log2((cost[16] - cost[256]) / (cost[32] - cost[256])) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_limit_is_the_one_that_the_start_reaches(side):
    problem = line({"m": "x"}, drift="E(x) - x^3", noise=0.5, initial=f"normal({side * 0.05}, 0.4)")
    assert side * fp.evaluate(problem, stationary=True, rtol=1e-3).observed.m.value > 0.8


def test_a_mean_that_creeps_is_not_at_rest_but_one_that_is_conserved_is():
    creeping, conserved = (
        line({"m": "x"}, drift=f"E(x) - x + {pull}*(2 - E(x))", noise=1, initial="normal(1, 0.3)")
        for pull in (1e-6, 0)
    )
    _without_a_number(creeping, "too slowly", stationary=True)
    assert covers(fp.evaluate(conserved, stationary=True).observed.m, 1)


def test_an_unstable_rest_is_no_limit():
    problem = line(ORDER, drift="4*E(sin(x' - x))", noise="sqrt(2)", initial="uniform(0, 2*pi)", **CIRCLE)
    _without_a_number(problem, "unstable", stationary=True)


def test_a_rotating_law_has_no_limit():
    problem = line(ORDER, drift="1 + 4*E(sin(x' - x))", noise="sqrt(2)", initial="vonmises(0, 1)", **CIRCLE)
    _without_a_number(problem, "keeps oscillating", stationary=True)


@pytest.mark.parametrize(
    ("drift", "when"), [("E(x)^2 + E(x) - x", 1), ("var(x)*x", math.atan(0.5**1.5) * 2**0.5)]
)
def test_a_moment_that_blows_up_says_when(drift, when):
    problem = line({"m": "x"}, horizon=5, drift=drift, noise=0.5, initial="normal(1, 1)")
    message = _without_a_number(problem, "blows up").message
    assert float(re.search("near t = ([0-9.]+)", message)[1]) == pytest.approx(when, rel=0.15)


@pytest.mark.studies
def test_an_excitatory_network_blows_up():
    problem = line({"m": "x"}, drift="3*rate(x) - x", noise="sqrt(2)", initial="normal(1.5, 0.1)", **NEURON)
    _without_a_number(problem, "blows up")


@pytest.mark.parametrize("kind", COUPLED)
def test_the_adjoint_is_the_transpose_and_leaves_a_second_order_remainder(kind):
    problem = COUPLED[kind]()
    control, direction = random_control(problem, 1), random_control(problem, 2)
    on = fp.discretise(problem, control, rtol=1e-2)
    cost, gradient = on.cost_and_gradient(control)
    slope = np.vdot(gradient, direction)
    costs = {h: on.cost(control + h * direction) for h in (1e-2, 1e-3, -1e-3)}
    # The tangent of the forward solve, paired with the goal, is the direction paired with the adjoint.
    assert (costs[1e-3] - costs[-1e-3]) / 2e-3 == pytest.approx(slope, rel=1e-5)
    large, small = (costs[h] - cost - h * slope for h in (1e-2, 1e-3))
    assert math.log10(large / small) == pytest.approx(2, abs=0.1)


def test_the_increment_is_exact():
    problem = COUPLED["means"]()
    pair = random_control(problem, 1), random_control(problem, 2)
    found = fp.increment(problem, *pair, rtol=1e-2)
    before, after = map(found.discretisation.cost, pair)
    assert found.total == pytest.approx(after - before, abs=1e-9) and abs(found.total) > 1e-3


def test_the_best_control_of_a_herd_under_a_constraint():
    controls = {"names": ["u"], "intervals": 4}
    problem = line(
        drift="E(x) - x + u",
        noise=0.5,
        initial=0,
        controls=controls,
        cost={"running": "u^2"},
        constraints={"far": "E(x) >= 2"},
    )
    result = fp.solve(problem, starts=1)
    assert result.status == "converged" and abs(result.cost.total - 4) <= result.cost.error + 4e-4


def test_a_bottleneck_is_not_taken_for_the_limit():
    drift = "E(x) - x + (1e-8 + (E(x) - 1)^2)*(2 - E(x))"
    problem = line({"m": "x"}, drift=drift, noise=0.3, initial="normal(0.5, 0.3)")
    assert covers(fp.evaluate(problem, stationary=True, rtol=1e-2).observed.m, 2)


def test_the_best_strength_of_a_herd_is_found():
    problem = fp.Problem(
        horizon=5,
        parameters={"k": 1},
        free={"k": [0, 100]},
        states={"x": {"drift": "k*(E(x) - x)", "noise": 0.5, "initial": "normal(2, 1)"}},
        cost={"running": "var(x) + 0.001*k^2"},
    )
    result, k = fp.solve(problem, starts=1), np.linspace(4, 6, 20_001)
    least = (5 / (8 * k) + (1 - 1 / (8 * k)) / (2 * k) + 0.005 * k**2).min()
    assert abs(result.cost.total - least) <= result.cost.error + result.optimality_gap


def test_replicas_cover_the_truth():
    problem = line(
        ORDER, horizon=6, drift="4*E(sin(x' - x))", noise="sqrt(2)", initial="vonmises(0, 3)", **CIRCLE
    )
    order = fp.simulate(problem, paths=8000).observed.order
    exact = 0.5
    for _ in range(50):
        exact = iv(1, 4 * exact) / iv(0, 4 * exact)
    assert covers(order, exact, 1e-5) and order.error < 0.1


def test_the_error_of_particles_includes_the_bias_of_their_number():
    # Infinitely many members have a mean of zero, and so feel nothing. Any finite number are pushed.
    states = {"x": {"noise": 1, "initial": 0}, "y": {"drift": "E(x)^2", "initial": 0}}
    pushed = fp.simulate(fp.Problem(horizon=1, states=states, observe={"m": "y"}), paths=8000).observed.m
    assert 0 < pushed.value <= pushed.error < 0.02


def test_the_error_of_particles_includes_the_bias_of_a_curved_reading():
    # The order of any finite number is positive, though that of an even law is zero.
    problem = line(ORDER, drift="E(sin(x' - x))", noise="sqrt(2)", initial="uniform(-pi, pi)", **CIRCLE)
    order = fp.simulate(problem, paths=20_000).observed.order
    assert 0.02 < order.value <= order.error < 0.1


def test_particles_that_fall_off_an_unstable_state_are_not_trusted():
    # Infinitely many keep a second moment of 1. Each replica falls to one side, where it is 4.7.
    problem = line(
        {"m": "x^2"}, horizon=12, drift="2*tanh(E(x)) - x", noise="sqrt(2)", initial="normal(0, 1)"
    )
    with pytest.warns(fp.UnresolvedWarning, match="unstable state"):
        assert fp.simulate(problem, paths=8000).observed.m.error is None


def tilted(tilt):
    drift = f"0.4/{tilt}*log(E(exp({tilt}*x))) - x"
    return line({"m": "x"}, drift=drift, noise="sqrt(2)", initial="normal(0, 1)")


def test_the_bias_of_a_skewed_average_is_covered():
    assert covers(fp.simulate(tilted(2), paths=20_000).observed.m, 2 / 3 * (1 - math.exp(-0.6)))


@pytest.mark.parametrize("tilt", [8, 30])
def test_an_average_that_a_few_particles_rule_is_unresolved(tilt):
    with pytest.warns(fp.UnresolvedWarning, match="a few members rule an average"):
        assert fp.simulate(tilted(tilt), paths=20_000).observed.m.error is None


@pytest.mark.parametrize("tilt", [5, 8])
def test_a_grid_follows_an_average_that_lies_in_the_tail(tilt):
    assert covers(fp.evaluate(tilted(tilt)).observed.m, tilt / 3 * (1 - math.exp(-0.6)))


def test_a_grid_follows_a_kernel_that_is_largest_in_the_corners_of_its_box():
    # The product keeps the kernel from coming apart, and is too small to matter.
    drift = "0.1*log(E(exp(4*x' + 1e-9*x*x'))) - x"
    result = fp.evaluate(line({"m": "x"}, drift=drift, noise="sqrt(2)", initial="normal(0, 1)"))
    assert covers(result.observed.m, 4 / 3 * (1 - math.exp(-0.6)))


def heated(horizon):
    """Return a normal law whose variance grows at 2 - 2v + 0.1 exp(2v), and blows up at t = 1.771."""
    noise = "sqrt(2 + 0.1*E(exp(2*x)))"
    return line({"v": "var(x)"}, horizon=horizon, drift="-x", noise=noise, initial="normal(0, 0.5)")


def test_a_solve_that_ran_away_does_not_loosen_the_next():
    _without_a_number(heated(1.8), "blows up", rtol=1e-2)


def test_the_box_is_covered_shortly_before_a_blow_up():
    exact = solve_ivp(lambda t, v: 2 - 2 * v + 0.1 * np.exp(2 * v), (0, 1.75), [0.25], rtol=1e-9).y[0, -1]
    assert covers(fp.evaluate(heated(1.75), rtol=1e-2).observed.v, exact)


def test_ranks_that_part_from_a_point_follow_the_wave_of_burgers():
    problem = line({"ahead": "x > 2.7"}, horizon=5, drift="E(x' > x)", noise=0.2, initial=0)
    assert covers(fp.evaluate(problem).observed.ahead, 1 / (1 + math.exp(5)), 1e-7)


@pytest.mark.parametrize("job", [fp.simulate, lambda problem: fp.solve(problem, feedback=True, rtol=1e-2)])
def test_steps_that_pass_over_a_spike_in_an_average_are_not_trusted(job):
    drift = "1 + E(x) - x + u + 1e5*exp(-1e12*(E(x) - 0.37)^2)"
    cost = {"running": "u^2", "terminal": "x"}
    problem = line(drift=drift, noise=0.3, initial=0, controls={"names": ["u"]}, cost=cost)
    with pytest.warns(fp.UnresolvedWarning, match="pass over it"):
        job(problem)


@pytest.mark.parametrize("kind", COUPLED)
def test_grid_and_particles_agree(kind):
    problem = COUPLED[kind]()
    result = fp.crosscheck(problem, random_control(problem, 3), paths=8000, rtol=1e-2)
    assert result.status == "converged" and result.sampled.standard_error < 0.05


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (lambda problem: fp.solve(problem, iterations=1), "paper's descent"),
        (lambda problem: fp.solve(problem, feedback=True, stationary=True), "not supported"),
        (lambda problem: fp.feynman_kac(problem, [0.0]), "feynman_kac"),
        (lambda problem: fp.discretise(problem, rtol=0.1).generator(), "generator"),
        (lambda problem: fp.increment(problem, None, None, form="integral"), "integral"),
        (lambda problem: fp.solve(problem, game=True), "feedback"),
    ],
)
def test_what_has_no_guarantee_is_refused_by_name(job, cause):
    with pytest.raises(fp.InputError, match=cause):
        job(COUPLED["means"]())


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        ("x'", "E"),
        ("rate(x)", "absorbing"),
        ("E(x*E(abs(x' - x)))", "average"),
        ("peak(E(x))", "peak"),
    ],
)
def test_a_coupling_that_has_no_meaning_is_refused(drift, cause):
    with pytest.raises(fp.InputError, match=cause):
        line(drift=drift, noise=1, initial=0)


def test_the_gap_covers_a_cheap_control_between_its_bounds():
    problem = fp.Problem(
        horizon=6,
        discount=0.3,
        states={"x": {"drift": "1.2*E(x) - x + u", "noise": 0.05, "initial": "normal(0, 0.1)"}},
        controls={"names": ["u"], "intervals": 12, "bounds": [-1, 1]},
        cost={"running": "(x - 4)^2 + 0.1*u^2", "terminal": "5*(E(x) - 3)^2"},
    )
    result = fp.solve(problem, starts=1)
    # Bounded least squares on the equation of the mean gives the optimum.
    assert abs(result.cost.total - 14.8451503) <= result.optimality_gap + result.cost.error
