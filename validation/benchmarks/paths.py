"""Paths of the theta model in JAX: their speed, and an optimiser that differentiates through them."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

import fpsolver as fp
from validation.benchmarks import theta
from validation.benchmarks.theta import ALPHA, BETA, CONTROL, INTERVAL
from validation.tools import Data

PATHS, STEPS = 200_000, 480


def _cost(paths: int, substeps: int, stored_noise: bool) -> Callable[[Any], Any]:
    """The mean cost by Heun's scheme in float64, always on the same noise."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    dt, keys = INTERVAL / substeps, jax.random.split(jax.random.key(0), 120 * substeps + 1)
    start = jax.random.normal(keys[0], (2, paths))

    def kick(key: Any) -> Any:
        return math.sqrt(2 * BETA * dt) * jax.random.normal(key, (paths,))

    def drift(x: Any, y: Any, u: Any) -> Any:
        cosine = jnp.cos(x)
        return 1 - cosine + (1 + cosine) * (y + u[0] + u[1] * y + u[2] * cosine + u[3] * jnp.sin(x))

    def step(state: Any, given: Any) -> Any:
        (x, y), (u, noise) = state, given
        f, later = drift(x, y, u), y + (noise if stored_noise else kick(noise))
        return (x + dt / 2 * (f + drift(x + dt * f, later, u)), later), None

    noise = jax.vmap(kick)(keys[1:]) if stored_noise else keys[1:]

    def cost(control: Any) -> Any:
        first = (math.pi + 0.5 * start[0], 2 + 0.3 * start[1])
        (x, _), _ = jax.lax.scan(step, first, (jnp.repeat(control, substeps, axis=0), noise))
        return jnp.mean(2 - 2 * jnp.cos(x)) + ALPHA * INTERVAL * jnp.sum(control**2)

    return cost


def simulation() -> Callable[[], fp.Result]:
    problem = fp.load("theta")
    return lambda: fp.simulate(problem, CONTROL, paths=PATHS, steps=STEPS)


def compare_steps() -> Data:
    import jax

    start = time.perf_counter()
    compiled = jax.jit(_cost(PATHS, STEPS // 120, stored_noise=False)).lower(CONTROL).compile()
    setup, ours = time.perf_counter() - start, simulation()
    sampled = ours().sampled
    assert abs(float(compiled(CONTROL)) - sampled.total) < 6 * sampled.standard_error
    mine, peer = theta.side_by_side(ours, lambda: float(compiled(CONTROL)), rounds=3)
    return {"ours": mine, "jax": peer, "setup": setup, "steps": PATHS * STEPS}


def optimise() -> Data:
    """L-BFGS-B stops, like `solve`, once a step gains less than 1e-4 of the cost."""
    import jax

    start, zero = time.perf_counter(), np.zeros((120, 4))
    compiled = jax.jit(jax.value_and_grad(_cost(8000, 2, stored_noise=True))).lower(zero).compile()
    setup, start = time.perf_counter() - start, time.perf_counter()

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = compiled(flat.reshape(zero.shape))
        return float(cost), np.ravel(gradient)

    found = minimize(
        objective, zero.ravel(), jac=True, method="L-BFGS-B", options={"ftol": 1e-5, "maxfun": 400}
    )
    seconds = time.perf_counter() - start
    true = fp.evaluate("theta", found.x.reshape(zero.shape), rtol=1e-2).cost
    return {
        "seconds": seconds,
        "setup": setup,
        "evaluations": found.nfev,
        "claimed": found.fun,
        "true": true.total,
    }
