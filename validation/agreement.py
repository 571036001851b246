"""Grid against samples on the theta model: four quantities, and how fast the samples close in."""

import math

import numpy as np

import fpsolver as fp
from validation.tools import GOOD, Data, Runner, slope, table

_STEPS = 480


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _counts(quick: bool) -> list[int]:
    return [64, 256] if quick else [64, 256, 1024, 4096, 16384]


def cost(quick: bool) -> list[Data]:
    exact, counts = fp.evaluate("theta", GOOD).cost.total, _counts(quick)
    found = [
        [
            fp.simulate("theta", GOOD, paths=n, steps=_STEPS, seed=n + seed).cost.total
            for seed in range(3 if quick else 40)
        ]
        for n in counts
    ]
    return [{"name": "cost", "counts": counts, "errors": [_rms(np.subtract(row, exact)) for row in found]}]


def marginal(quick: bool) -> list[Data]:
    """At the horizon, in 96 bins."""
    counts, on = _counts(quick), fp.discretise("theta", GOOD, grid=(192 if quick else 576, 56))
    masses, spacing = (on.forward(GOOD)[-1] * on.volumes).sum(axis=1), on.axes["x"][1]
    exact = masses.reshape(96, -1).sum(axis=1)
    phases = fp.sample_paths("theta", GOOD, paths=16 * counts[-1], times=2, steps=_STEPS).states["x"][-1]
    bins = ((phases + spacing / 2) % math.tau * 96 / math.tau).astype(int)

    def shares(some: np.ndarray) -> np.ndarray:
        return np.bincount(some, minlength=96) / len(some)

    errors = [_rms(np.array([shares(part) - exact for part in bins.reshape(-1, n)[:64]])) for n in counts]
    curves = {
        "x": on.axes["x"].reshape(96, -1).mean(axis=1),
        "grid": exact * 96 / math.tau,
        "paths": shares(bins) * 96 / math.tau,
    }
    return [{"name": "phase marginal", "counts": counts, "errors": errors, "shown": len(bins), **curves}]


def cost_to_go(quick: bool) -> list[Data]:
    """At t = 3, along the phase at the mean current."""
    counts, on = _counts(quick), fp.discretise("theta", GOOD, grid=(96 if quick else 384, 72))
    x, row = on.axes["x"], int(np.abs(on.axes["y"] - 2).argmin())
    p = on.backward(GOOD)[60, :, row]
    gradient = np.fft.irfft(1j * np.arange(len(x) // 2 + 1) * np.fft.rfft(p))
    chosen = slice(None, None, len(x) // 48)
    points = np.column_stack([x[chosen], np.full(48, on.axes["y"][row])])
    found = [fp.feynman_kac("theta", points, GOOD, time=3, paths=n, steps=_STEPS, seed=n) for n in counts]
    return [
        {
            "name": name,
            "counts": counts,
            "errors": [_rms(f - exact[chosen]) for f in sampled],
            "shown": counts[-1],
        }
        | {"x": x[chosen], "grid": exact[chosen], "paths": sampled[-1]}
        for name, exact, sampled in (
            ("p", p, [f.value for f in found]),
            ("dp/dx", gradient, [f.gradient[:, 0] for f in found]),
        )
    ]


def increment(quick: bool) -> list[Data]:
    """From no control to the good one: the paper's integrand at the middle of each interval."""
    problem, counts = fp.load("theta"), [2, 4] if quick else [4, 16, 64, 256]
    control, length = fp.load_control(GOOD, problem), 0.05
    exact = fp.increment(problem, None, control, rtol=1e-2 if quick else 1e-4).per_interval
    cloud = fp.sample_paths(problem, control, paths=counts[-1] * 120, times=241, steps=_STEPS).states
    shares = []
    for k, u in enumerate(np.asarray(control)):
        x, y = (cloud[name][2 * k + 1, k::120] for name in "xy")
        found = fp.feynman_kac(
            problem, np.column_stack([x, y]), time=(k + 0.5) * length, paths=2, steps=240, seed=k
        )
        push = (1 + np.cos(x)) * (u[0] + u[1] * y + u[2] * np.cos(x) + u[3] * np.sin(x))
        shares.append(length * (push * found.gradient[:, 0] + problem.parameters["alpha"] * u @ u))
    means = [np.array(shares)[:, :n].mean(axis=1) for n in counts]
    curves = {
        "x": control.times + length,
        "grid": np.cumsum(exact),
        "paths": np.cumsum(means[-1]),
        "shown": counts[-1],
    }
    return [
        {"name": "increment", "counts": counts, "errors": [_rms(mean - exact) for mean in means], **curves}
    ]


_QUANTITIES = {job.__name__: job for job in (increment, cost, marginal, cost_to_go)}


def quantity(name: str, quick: bool) -> list[Data]:
    return _QUANTITIES[name](quick)


def compute(runner: Runner) -> Data:
    groups = runner.map(quantity, [(name, runner.quick) for name in _QUANTITIES])
    return {"rows": [row for rows in groups for row in rows]}


def tables(data: Data) -> dict[str, str]:
    rows = [
        (
            r["name"],
            f"{r['counts'][0]} to {r['counts'][-1]}",
            f"{r['errors'][0]:.1e} to {r['errors'][-1]:.1e}",
            f"{slope(r['counts'], r['errors']):.2f}",
        )
        for r in data["rows"]
    ]
    return {"agreement": table(["quantity", "samples", "rms difference from the grid", "fitted slope"], rows)}
