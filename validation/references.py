"""Values from outside this project, beside ours."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import inv, sqrtm

import fpsolver as fp
from validation.tools import Data, Runner, table

Row = tuple[str, str, float, float, float]


def benes(quick: bool) -> list[Row]:
    state = {"drift": "tanh(x)", "noise": 1, "initial": 0.5}
    found = fp.evaluate(
        fp.Problem(horizon=5, states={"x": state}, observe={"m": "x", "v": "var(x)"})
    ).observed
    source, pull = "Beneš diffusion, closed form", math.tanh(0.5)
    return [
        (source, "mean", 0.5 + 5 * pull, *found.m.values()),
        (source, "variance", 5 + 25 * (1 - pull**2), *found.v.values()),
    ]


def two_barriers(quick: bool) -> list[Row]:
    state = {"range": [-1, 1], "boundary": "absorbing", "drift": 0.4, "noise": 1, "initial": 0}
    found = fp.evaluate(fp.Problem(horizon=2, states={"x": state})).absorbed.x.upper
    k = np.arange(1, 50)
    rates = 0.4**2 / 2 + (k * math.pi) ** 2 / 8
    later = math.pi / 4 * math.exp(0.4) * (k * np.sin(k * math.pi / 2) * np.exp(-2 * rates) / rates).sum()
    exact = 1 / (1 + math.exp(-0.8)) - later
    return [
        ("Two barriers, eigenfunction series", "absorbed above by t = 2", exact, found.value, found.error)
    ]


def dumbbell(quick: bool) -> list[Row]:
    found = fp.evaluate("dumbbell", rtol=3e-2 if quick else 2e-4).observed
    source = "Dumbbell, AndreiChertkov/fpcross"
    return [(source, "eta", 1.0328125, *found.eta.values()), (source, "psi", 2.071143, *found.psi.values())]


def _best(source: str, quantity: str, exact: float, state: Data, names: list[str], cost: Data) -> list[Row]:
    problem = fp.Problem(
        horizon=1, states={"x": state}, controls={"names": names, "intervals": 160}, cost=cost
    )
    found = fp.solve(problem, rtol=1e-6, atol=0).cost
    return [(source, quantity, exact, found.total, found.error)]


def moving_trap(quick: bool) -> list[Row]:
    state = {"drift": "u", "noise": "sqrt(2)", "initial": "normal(0, 1)"}
    cost = {"terminal": "(E(x) - 5)^2/2", "running": "u^2"}
    return _best("Moving trap, protocol-benchmarks/NESTbench25", "least work", 25 / 3, state, ["u"], cost)


def regulator(quick: bool) -> list[Row]:
    state, cost = (
        {"drift": "a + b*x", "noise": 1, "initial": 1},
        {"terminal": "x^2", "running": "(a + b*x)^2"},
    )
    return _best(
        "Linear regulator, Riccati equation", "least cost", 0.5 + math.log(2), state, ["a", "b"], cost
    )


def least_steering_effort() -> float:
    """Chen, Georgiou and Pavon's optimum for the double integrator, from covariance I to I/4 in unit time."""
    a, bb, one = np.array([[0, 1.0], [0, 0]]), np.diag([0, 1.0]), np.eye(2)
    flow, reach = one + a, inv(np.array([[1 / 3, 1 / 2], [1 / 2, 1]]))
    gain = one / 2 + flow.T @ reach @ flow - sqrtm(one / 4 + flow.T @ reach @ reach @ flow / 4)

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        p, s = y[:8].reshape(2, 2, 2)
        closed = a - bb @ p
        return np.append(
            [p @ bb @ p - a.T @ p - p @ a, closed @ s + s @ closed.T + bb], np.trace(bb @ p @ s @ p)
        )

    end = solve_ivp(rates, (0, 1), np.append([gain, one], 0), rtol=1e-10, atol=1e-12).y[:, -1]
    assert np.allclose(end[4:8].reshape(2, 2), one / 4)
    return float(end[8])


def steering(penalties: list[float]) -> list[Data]:
    """Each penalty starts from the control of the one before."""
    rows, control = [], None
    for penalty in penalties:
        result = fp.solve(fp.load("covariance-steering", shift=0, penalty=penalty), control)
        control = result.control
        rows.append(
            {
                "penalty": f"{penalty:g}",
                **result.cost,
                "var_x": result.observed.var_x.value,
                "status": result.status,
            }
        )
    return rows


def exact_steering(intervals: int) -> Data:
    keys = fp.load("covariance-steering", shift=0).definition
    target = {"position": "var(x) == target", "cross": "cov(x, v) == 0", "speed": "var(v) == target"}
    controls = keys["controls"] | {"intervals": intervals}
    result = fp.solve(
        fp.Problem(**keys | {"cost": {"running": "force^2"}, "constraints": target, "controls": controls})
    )
    row = {"penalty": f"none: constraints, {intervals} intervals", **result.cost}
    return row | {"var_x": result.observed.var_x.value, "status": result.status}


def reference(name: str, quick: bool) -> list[Row] | list[Data]:
    if name == "steering":
        return steering([10] if quick else [10, 100, 1e3, 1e4]) + [
            exact_steering(n) for n in ([10] if quick else [40, 160])
        ]
    return _REFERENCES[name](quick)


_REFERENCES = {job.__name__: job for job in (dumbbell, benes, two_barriers, moving_trap, regulator)}


def compute(runner: Runner) -> Data:
    steered, *groups = runner.map(reference, [(name, runner.quick) for name in ("steering", *_REFERENCES)])
    return {
        "rows": [row for rows in groups for row in rows],
        "steering": steered,
        "least": least_steering_effort(),
    }


def tables(data: Data) -> dict[str, str]:
    rows = [
        (source, name, f"{theirs:.8g}", f"{ours:.8g}", f"{error:.1e}", f"{ours - theirs:+.1e}")
        for source, name, theirs, ours, error in data["rows"]
    ]
    steps = [
        (
            r["penalty"],
            f"{r['var_x']:.4f}",
            f"{r['running']:.4f}",
            f"{r['total']:.4f}",
            f"{r['error']:.0e}",
            r["status"],
        )
        for r in data["steering"]
    ]
    limit = ("closed form", "0.25", f"{data['least']:.4f}", f"{data['least']:.4f}", "", "")
    return {
        "outside references": table(
            ["source", "quantity", "their value", "ours", "our error", "difference"], rows
        ),
        "covariance steering": table(
            ["penalty", "var(x)", "effort", "total", "our error", "status"], [*steps, limit]
        ),
    }
