"""`solve` on nonlinear models, beside L-BFGS-B on the gradient that JAX takes through fixed paths."""

import math
import time
from typing import Any

import numpy as np
from scipy.optimize import minimize

import fpsolver as fp
from validation.tools import ROOT, Data, table

FOLDER = ROOT / "validation" / "data" / "search"
_PATHS, _SUBSTEPS, _WITHIN = (16, 64, 256, 1024), 3, 0.01
_REPEATS, _EXAMPLES = 3, ("double-well", "chance-constraint", "theta")
_THETAS: tuple[dict[str, float], ...] = ({"p": 2}, {"beta": 0.5}, {"T": 12}, {"T": 9, "beta": 0.2})


def _models(xp: Any) -> dict[str, tuple[Any, ...]]:
    """For each: the drift, the noise times some normal numbers, the running cost and the terminal cost."""
    return {
        "switch-wells": (
            lambda x, v, u: (v, -0.25 * v + x - x**3 + u),
            lambda x, v, n: (0 * x, 0.15 * n[0]),
            lambda x, v, u: 0.5 * u**2,
            lambda x, v: (x - 1) ** 2 + v**2,
        ),
        "evoke-spike": (
            lambda v, w, u: (v - v**3 / 3 - w + u, 0.08 * (v + 0.7 - 0.8 * w)),
            lambda v, w, n: (0.1 * n[0], 0 * w),
            lambda v, w, u: u**2,
            lambda v, w: (v - 1.8) ** 2,
        ),
        "vaccinate": (
            lambda s, i, u: (-0.3 * s * i - u * s, 0.3 * s * i - 0.1 * i),
            lambda s, i, n: (
                -(new := xp.sqrt(3e-5 * abs(s * i)) * n[0]),
                new - xp.sqrt(1e-5 * abs(i)) * n[1],
            ),
            lambda s, i, u: i + 50 * u**2,
            lambda s, i: 0 * s,
        ),
        "fishing": (
            lambda x, y, u: (x - x * y - 0.4 * x * u, -y + x * y - 0.2 * y * u),
            lambda x, y, n: (0.05 * x * n[0], 0.05 * y * n[1]),
            lambda x, y, u: (x - 1) ** 2 + (y - 1) ** 2,
            lambda x, y: 0 * x,
        ),
        "park": (
            lambda x, y, a, u: (xp.cos(a), xp.sin(a), u + 0 * a),
            lambda x, y, a, n: (0.05 * n[0], 0.05 * n[1], 0.2 * n[2]),
            lambda x, y, a, u: 0.05 * u**2,
            lambda x, y, a: (x - 2) ** 2 + (y - 1) ** 2 + 1 - xp.cos(a),
        ),
        "swing-up": (
            lambda a, v, u: (v, -xp.sin(a) - 0.1 * v + u),
            lambda a, v, n: (0 * a, 0.1 * n[0]),
            lambda a, v, u: 0.1 * u**2,
            lambda a, v: 2 * (1 + xp.cos(a)) + 0.5 * v**2,
        ),
    }


def _by_autodiff(name: str, problem: fp.Problem, paths: int) -> np.ndarray:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (drift, noise, running, terminal), controls = _models(jnp)[name], problem.controls
    dt, rng = problem.horizon / controls.intervals / _SUBSTEPS, np.random.default_rng(0)
    half = rng.standard_normal((controls.intervals * _SUBSTEPS, len(problem.states), paths // 2))
    start, normals = problem.initial.sample(rng, paths), np.concatenate([half, -half], axis=2) * math.sqrt(dt)

    def step(x: Any, given: Any) -> Any:
        u, n = given
        f, kick = jnp.array(drift(*x, u)), jnp.array(noise(*x, n))
        later = x + dt / 2 * (f + jnp.array(drift(*(x + dt * f + kick), u))) + kick
        return later, dt / 2 * jnp.mean(running(*x, u) + running(*later, u))

    def cost(control: Any) -> Any:
        end, paid = jax.lax.scan(step, start, (jnp.repeat(control, _SUBSTEPS), normals))
        return jnp.mean(terminal(*end)) + paid.sum()

    compiled, bounds = (
        jax.jit(jax.value_and_grad(cost)),
        [(controls.lower[0], controls.upper[0])] * controls.intervals,
    )
    return minimize(
        lambda u: tuple(map(np.asarray, compiled(u))),
        controls.guess[:, 0],
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-6},
    ).x


def _timed(problem: fp.Problem, **settings: Any) -> tuple[fp.Result, float]:
    start = time.perf_counter()
    return fp.solve(problem, **settings), time.perf_counter() - start


def _compared(name: str) -> Data:
    """Each program has one start, and reads the model anew."""
    problem = fp.load(FOLDER / f"{name}.toml")
    rough, rough_seconds = _timed(problem, starts=1, rtol=_WITHIN)
    result, seconds = _timed(fp.load(FOLDER / f"{name}.toml"), starts=1)
    ours = result.cost
    row = {"name": name, "seconds": seconds, "total": ours.total, "rough": rough_seconds}
    assert fp.evaluate(problem, rough.control, rtol=2e-3).cost.total <= (1 + _WITHIN) * ours.total
    for paths in _PATHS:
        start = time.perf_counter()
        control = _by_autodiff(name, problem, paths)
        row |= {
            "theirs": time.perf_counter() - start,
            "paths": paths,
            "true": fp.evaluate(problem, control, rtol=2e-3).cost.total,
        }
        if row["true"] <= (1 + _WITHIN) * ours.total:
            break
    return row


def _default_starts(name: str) -> list[Any]:
    problem = fp.load(name if name in _EXAMPLES else FOLDER / f"{name}.toml")
    runs = [[_timed(problem, starts=starts) for starts in (1, None)] for _ in range(_REPEATS)]
    (one, _), (several, _) = runs[0]
    seconds = np.min([[seconds for _, seconds in pair] for pair in runs], axis=0)
    costs = [f"{result.cost.total:.4f}" for result in (one, several)]
    return [name, *costs, len(several.starts.optima), *seconds.tolist(), seconds[1] / seconds[0]]


def _harder_theta(parameters: dict[str, float]) -> list[Any]:
    result, seconds = _timed(fp.load("theta", **parameters))
    changed = ", ".join(f"{name} = {value}" for name, value in parameters.items())
    grid = " x ".join(str(axis.points) for axis in result.grid.values())
    return [changed, result.status, f"{result.cost.total:.5f}", grid, seconds]


def compute() -> Data:
    fp.solve("double-well")  # loads the kernels, as the import does JAX's
    return {
        "rows": [_compared(name) for name in _models(np)],
        "starts": [_default_starts(name) for name in (*_EXAMPLES, *_models(np))],
        "theta": list(map(_harder_theta, _THETAS)),
    }


def tables(data: Data) -> dict[str, str]:
    def against_jax(row: Data) -> list[Any]:
        near = row["true"] <= (1 + _WITHIN) * row["total"]
        ratio = row["theirs"] / row["rough"] if near else "JAX is not within 1%"
        ours = [row["name"], f"{row['total']:.4f}", row["seconds"], row["rough"]]
        return [*ours, row["paths"], f"{row['true']:.4f}", row["theirs"], ratio]

    header = ["case", "our cost", "our seconds", "at `rtol` = 0.01"]
    header += ["JAX: paths", "its true cost", "its seconds", "over ours at 0.01"]
    of_starts = ["case", "cost from one start", "from twelve", "optima seen"]
    of_starts += ["seconds for one", "for twelve", "ratio"]
    return {
        "searches": table(header, map(against_jax, data["rows"])),
        "starts": table(of_starts, data["starts"]),
        "harder theta": table(["`theta` with", "status", "cost", "last grid", "seconds"], data["theta"]),
    }
