"""Problems whose least cost under full feedback is known, from closed forms and quadratures.

With dX = (f + u) dt + noise dW and the effort price u^2, the Cole-Hopf transform gives the least cost as
-heat log E exp(-cost / heat) without control, where heat = 2 price noise^2. The best law is the one without
control, weighted by that exponential.
"""

import itertools
import math

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.special import log_ndtr, logsumexp, ndtr

from validation.problems.known import Known, Posed, log_uniform, relaxed

_GAUSS = np.polynomial.legendre.leggauss(8)
_PIECES = 6000


def _line(state: dict, cost: dict, bounds: list | None = None, **keys: object) -> dict:
    return {"states": {"x": state}, "controls": {"names": ["u"], "bounds": bounds}, "cost": cost, **keys}


def _quadrature(*cuts: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss points between some cuts, and the logarithms of their weights."""
    edges = np.unique([np.linspace(a, b, _PIECES) for a, b in itertools.pairwise(sorted(cuts))])
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel(), np.log(half * _GAUSS[1]).ravel()


def _log_normal(x: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    return -(((x - mean) / deviation) ** 2) / 2 - math.log(deviation * math.sqrt(math.tau))


def _steered_to(rng: np.random.Generator, text: str, terminal: object, kink: float) -> Posed:
    horizon, rate = log_uniform(rng, 0.3, 5), log_uniform(rng, 0.01, 1)
    noise, price, start = log_uniform(rng, 0.15, 1), log_uniform(rng, 0.05, 2), rng.normal(0, 1)
    heat = 2 * price * noise**2
    x, weights = _quadrature(-25, kink, 25, 150)
    weights += _log_normal(x, *relaxed(rate, noise, start, horizon)) - terminal(x) / heat
    law = np.exp(weights - logsumexp(weights))
    state = {"drift": f"u - {rate}*x", "noise": noise, "initial": start}
    keys = _line(state, {"terminal": text, "running": f"{price}*u^2"}, horizon=horizon)
    exact = {"cost.total": -heat * logsumexp(weights), "cost.terminal": law @ terminal(x)}
    if rng.random() < 0.3:
        keys["observe"], exact["observed.square.value"] = {"square": "x^2"}, law @ x**2
    return keys, exact


def _wells(rng: np.random.Generator) -> Posed:
    tilt, far, depth, wave = rng.normal(0, 0.5), rng.uniform(2, 8), rng.uniform(1, 6), rng.uniform(1, 4)
    options = [
        (f"(x^2 - 1)^2 + {tilt}*x", lambda x: (x**2 - 1) ** 2 + tilt * x),
        (
            f"-exp(-2*x^2) - {depth}*exp(-4*(x - {far})^2)",
            lambda x: -np.exp(-2 * x**2) - depth * np.exp(-4 * (x - far) ** 2),
        ),
        (f"cos({wave}*x + {far}) + 0.1*(x - 2)^2", lambda x: np.cos(wave * x + far) + 0.1 * (x - 2) ** 2),
    ]
    return _steered_to(rng, *options[rng.integers(3)], 0.0)


def _kinks(rng: np.random.Generator) -> Posed:
    place, size = rng.normal(0, 1), log_uniform(rng, 0.2, 2)
    options = [
        (f"{size}*abs(x - {place})", lambda x: size * np.abs(x - place)),
        (f"-{size}*max(x - {place}, 0)", lambda x: -size * np.maximum(x - place, 0)),
        (f"{size / 4}*(x < {place})", lambda x: size / 4 * (x < place)),
    ]
    return _steered_to(rng, *options[rng.integers(3)], place)


def _walls(rng: np.random.Generator) -> Posed:
    """A wall at -speed t, by the method of images. One that reflects stands still."""
    horizon, noise, price = log_uniform(rng, 0.3, 4), log_uniform(rng, 0.3, 1), log_uniform(rng, 0.1, 2)
    start, goal, toll = log_uniform(rng, 0.2, 2), rng.uniform(-0.5, 2), rng.normal(0, 0.7)
    absorbing = rng.random() < 0.7
    speed = absorbing * rng.integers(2) * rng.normal(0, 0.4)
    heat, deviation, moved = 2 * price * noise**2, noise * math.sqrt(horizon), speed * horizon
    gap, weights = _quadrature(0, 30)
    image = np.exp(-2 * start * gap / deviation**2)
    weights += _log_normal(gap, start + moved, deviation) + np.log1p(-image if absorbing else image)
    kept = logsumexp(weights - (gap - moved - goal) ** 2 / heat)
    touched = np.logaddexp(
        log_ndtr(-(start + moved) / deviation),
        -2 * speed * start / noise**2 + log_ndtr((moved - start) / deviation),
    )
    whole = np.logaddexp(kept, touched - toll / heat) if absorbing else kept
    state = {"drift": "u", "noise": noise, "initial": start, "range": [f"{-speed}*t", "inf"]}
    state["boundary"] = "absorbing" if absorbing else "reflecting"
    cost = {"terminal": f"(x - {goal})^2", "running": f"{price}*u^2", "exit": toll if absorbing else None}
    exact = {"cost.total": -heat * whole} | (
        {"absorbed.x.lower.value": -math.expm1(kept - whole)} if absorbing else {}
    )
    return _line(state, cost, horizon=horizon), exact


def _bounds(rng: np.random.Generator) -> Posed:
    """Full speed towards zero is best for any cost that rises with abs(x), which is then a reflected walk."""
    horizon, noise, speed = log_uniform(rng, 0.3, 5), log_uniform(rng, 0.15, 1), log_uniform(rng, 0.3, 3)
    start, power, deviation = rng.uniform(0, 2), rng.integers(1, 4), noise * math.sqrt(horizon)

    def beyond(y: float) -> float:
        left = start - speed * horizon
        return ndtr((left - y) / deviation) + math.exp(-2 * speed * y / noise**2) * ndtr(
            -(left + y) / deviation
        )

    cuts = np.geomspace(1e-4, 40, 40)
    pieces = (
        quad(lambda y: power * y ** (power - 1) * beyond(y), *ends)[0]
        for ends in itertools.pairwise([0, *cuts])
    )
    drift, bound = [("u", speed), (f"{speed}*sin(u)", 2)][rng.integers(2)]
    state = {"drift": drift, "noise": noise, "initial": start}
    keys = _line(state, {"terminal": f"abs(x)^{power}"}, [-bound, bound], horizon=horizon)
    return keys, {"cost.total": sum(pieces)}


def _controlled_noise(rng: np.random.Generator) -> Posed:
    horizon, noise, start = log_uniform(rng, 0.3, 10), rng.uniform(0.15, 0.5), log_uniform(rng, 0.1, 100)
    state = {"initial": start, "range": [0, "inf"], "boundary": "absorbing"}
    if rng.integers(2):
        # The seller of a call fears the largest volatility.
        strike, deviation = start * rng.uniform(0.8, 1.3), noise * math.sqrt(horizon)
        above = math.log(start / strike) / deviation + deviation / 2
        keys = _line(
            state | {"noise": "u*x"}, {"terminal": f"-max(x - {strike}, 0)"}, [noise * rng.random(), noise]
        )
        return keys | {"horizon": horizon}, {
            "cost.total": strike * ndtr(above - deviation) - start * ndtr(above)
        }
    # Merton's investor keeps a constant share in the stock.
    premium, power, most = rng.uniform(0.02, 0.1), rng.uniform(0.1, 0.7), rng.uniform(0.5, 3)
    share = min(premium / noise**2 / (1 - power), most)
    growth = power * (premium * share - (1 - power) * (noise * share) ** 2 / 2)
    state |= {"drift": f"{premium}*u*x", "noise": f"{noise}*u*x"}
    keys = _line(state, {"terminal": f"-x^{power}"}, [0, most], horizon=horizon)
    return keys, {"cost.total": -(start**power) * math.exp(growth * horizon)}


def _stopping(rng: np.random.Generator) -> Posed:
    """A perpetual put, or a wait for evidence. With its own value at a horizon, the value stays the same."""
    noise = rng.uniform(0.15, 0.6)
    if rng.integers(2):
        rate, strike = rng.uniform(0.02, 0.1), log_uniform(rng, 1, 100)
        power = 2 * rate / noise**2
        edge = strike * power / (1 + power)
        start = edge * rng.uniform(1.05, 2)
        state = {"drift": f"{rate}*x", "noise": f"{noise}*x", "range": [0, "inf"], "boundary": "reflecting"}
        cost, least = {"stop": f"min(x - {strike}, 0)"}, (edge - strike) * (start / edge) ** -power
        value = f"where(x < {edge}, x - {strike}, {edge - strike}*(max(x, {edge})/{edge})^{-power})"
    else:
        rate, price = 0, log_uniform(rng, 0.02, 1)
        edge = noise**2 / (2 * price)
        state, start = {"noise": noise}, edge * rng.uniform(-0.9, 0.9)
        cost, least = {"stop": "-abs(x)", "running": price}, -(start**2 / edge + edge) / 2
        value = f"where(abs(x) < {edge}, -(x^2/{edge} + {edge})/2, -abs(x))"
    horizon = log_uniform(rng, 0.3, 5) if rng.integers(2) else "inf"
    cost |= {} if horizon == "inf" else {"terminal": value}
    keys = {"horizon": horizon, "discount": rate, "states": {"x": state | {"initial": start}}, "cost": cost}
    return keys, {"cost.total": least}


def _no_horizon(rng: np.random.Generator) -> Posed:
    """The running cost is made so that a tilted double well is the cost-to-go."""
    noise, price, start = log_uniform(rng, 0.3, 1), log_uniform(rng, 0.3, 3), rng.normal(0, 1)
    height, tilt, pull = log_uniform(rng, 0.1, 1), rng.normal(0, 0.2), rng.uniform(-0.5, 1)
    discount, mean = (log_uniform(rng, 0.01, 2), 0) if rng.integers(2) else (0, rng.uniform(0.5, 2))
    p, slope = f"({height}*(x^2 - 1)^2 + {tilt}*x)", f"({4 * height}*x*(x^2 - 1) + {tilt})"
    running = f"{price}*u^2 + {mean} + {discount}*({p} + 1) + {slope}*({pull}*x + {slope}/{4 * price})"
    running += f" - {2 * noise**2 * height}*(3*x^2 - 1)"
    state = {"drift": f"u - {pull}*x", "noise": noise, "initial": start}
    keys = _line(state, {"running": running}, horizon="inf", discount=discount)
    return keys, {"cost.total": mean or 1 + height * (start**2 - 1) ** 2 + tilt * start}


def _variance(rng: np.random.Generator) -> Posed:
    horizon, noise, price = log_uniform(rng, 0.3, 5), log_uniform(rng, 0.2, 2), log_uniform(rng, 0.05, 3)
    spread, start, reward = rng.integers(2) * rng.uniform(0.2, 1), rng.normal(0, 3), rng.normal(0, 1)
    state = {"drift": "u", "noise": noise, "initial": f"normal({start}, {spread})"}
    keys = _line(state, {"terminal": f"var(x) - {reward}*E(x)", "running": f"{price}*u^2"}, horizon=horizon)
    scatter = price * noise**2 * math.log1p(horizon / price) + spread**2 * price / (price + horizon)
    return keys, {"cost.total": scatter - reward * start - reward**2 * horizon / (4 * price)}


def _two_states(rng: np.random.Generator) -> Posed:
    """Riccati's equation. The first state may have no noise, or share that of the second."""
    horizon, price, running = rng.uniform(0.5, 2), log_uniform(rng, 0.1, 3), rng.uniform(0, 1)
    a, start = rng.normal(0, 0.7, (2, 2)), rng.normal(0, 1, 2)
    noise = np.diag(rng.uniform(0.3, 1, 2))
    noise[0] = [[0, 0], noise[0], [noise[0, 0], rng.normal(0, 0.4)]][rng.integers(3)]

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        p = y[:-1].reshape(2, 2)
        gain = np.outer(p[-1], p[-1]) / price
        return np.append(a.T @ p + p @ a + running * np.eye(2) - gain, np.trace(noise.T @ p @ noise))

    end = solve_ivp(rates, (0, horizon), np.append(np.eye(2), 0), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    states = {
        x: {
            "drift": f"{a[i, 0]}*x + {a[i, 1]}*y" + " + u" * i,
            "noise": noise[i].tolist(),
            "initial": start[i],
        }
        for i, x in enumerate("xy")
    }
    cost = {"terminal": "x^2 + y^2", "running": f"{price}*u^2 + {running}*(x^2 + y^2)"}
    keys = {"horizon": horizon, "states": states, "controls": {"names": ["u"]}, "cost": cost}
    return keys, {"cost.total": start @ end[:-1].reshape(2, 2) @ start + end[-1]}


FAMILIES = {
    "several wells": _wells,
    "kinks and jumps": _kinks,
    "walls": _walls,
    "bounds that bind": _bounds,
    "controlled noise": _controlled_noise,
    "stopping": _stopping,
    "no horizon": _no_horizon,
    "variance": _variance,
    "two states": _two_states,
}


def known_problem(seed: int) -> Known:
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    keys, exact = FAMILIES[family](rng)
    rtol = 10.0 ** -(rng.integers(2, 5) if len(keys["states"]) == 1 else rng.integers(2, 4))
    stationary = keys["horizon"] == "inf" and not (keys["discount"] or "stop" in keys["cost"])
    return Known(
        family,
        keys,
        {path: float(truth) for path, truth in exact.items()},
        rtol,
        {"feedback": True, "stationary": stationary},
    )
