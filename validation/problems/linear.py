"""Linear SDEs in one and two states, and diffusions on a circle.

Each has its own unit of length, from 1e-3 to 1e3, and its own unit of time, from 1e-3 to 1e3.
"""

import math

import numpy as np
from scipy.linalg import expm
from scipy.special import ive, ndtr

from validation.problems.known import Known, Posed, gaussian_flow, log_uniform, posed


def _linear(rng: np.random.Generator, n: int) -> Posed:
    names, lengths, time = "xy"[:n], log_uniform(rng, 1e-3, 1e3, n), log_uniform(rng, 1e-3, 1e3)
    a = rng.normal(0, 0.7, (n, n)) - np.diag(rng.uniform(0, 1.5, n))
    b, mean, horizon = rng.normal(0, 1.5, n), rng.normal(0, 1.5, n), rng.uniform(0.5, 2)
    sigma = np.diag(log_uniform(rng, 0.05 if n == 1 else 0.3, 1.5, n))
    std = log_uniform(rng, 0.02 if n == 1 else 0.2, 1, n) * (rng.random() > 0.25)
    if n == 2 and (kind := rng.integers(3)):
        sigma[1, 0] = rng.normal(0, 0.4) if kind == 1 else 0
        if kind == 2:  # noise reaches x only through its drift
            sigma[0, 0], a[0, 1] = 0, math.copysign(0.7 + abs(a[0, 1]), a[0, 1])
    m, c = gaussian_flow(a, b, sigma, mean, np.diag(std**2), horizon)
    states = {
        name: {
            "drift": f"{lengths[i] / time}*({b[i]}"
            + "".join(f" + {a[i, j]}*{names[j]}_" for j in range(n))
            + ")",
            "noise": list(sigma[i] * lengths[i] / math.sqrt(time)),
            "initial": f"normal({mean[i] * lengths[i]}, {std[i] * lengths[i]})",
        }
        for i, name in enumerate(names)
    }
    slant = np.append(1, rng.normal(0, 1, n - 1))
    z, centre, width = (
        " + ".join(f"{w}*{x}_" for w, x in zip(slant, names, strict=True)),
        slant @ m,
        math.sqrt(slant @ c @ slant),
    )
    level, wave = centre + width * rng.normal(), rng.uniform(0.5, 2) / width
    observed = {
        "mean": ("E(x_)", m[0]),
        "covariance": (f"cov(x_, {names[-1]}_)", c[0, -1]),
        "wave": (f"cos({wave}*({z}))", math.cos(wave * centre) * math.exp(-((wave * width) ** 2) / 2)),
        "tail": (f"{z} > {level}", ndtr((centre - level) / width)),
    }
    define = {f"{name}_": f"{name}/{length}" for name, length in zip(names, lengths, strict=True)}
    return posed(observed, horizon=horizon * time, define=define, states=states)


def _circle(rng: np.random.Generator) -> Posed:
    """d(angle) = (speed + pull sin(angle)) dt + noise dW. The Fourier modes obey a tridiagonal system."""
    length, time = log_uniform(rng, 1e-3, 1e3, 2)
    speed, horizon, start = rng.normal(0, 3), rng.uniform(0.5, 2), rng.uniform(0, math.tau)
    noise, pull = log_uniform(rng, 0.1, 1.5), rng.normal(0, 1) * (rng.random() > 0.3)
    k, size, kind = np.arange(-200, 201), log_uniform(rng, 0.05, 1), rng.integers(4)
    initial, shape = [
        (f"{start * length}", 1.0),
        (f"normal({start * length}, {size * length})", np.exp(-((k * size) ** 2) / 2)),
        (f"uniform({(start - size) * length}, {(start + size) * length})", np.sinc(k * size / math.pi)),
        (f"vonmises({start * length}, {size**-2})", ive(k, size**-2) / ive(0, size**-2)),
    ][kind]
    rates = np.diag(1j * k * speed - (k * noise) ** 2 / 2)
    rates += np.diag(k[:-1] * pull / 2, 1) - np.diag(k[1:] * pull / 2, -1)
    modes = (expm(horizon * rates) @ (np.exp(1j * k * start) * shape))[k >= 0]
    assert abs(modes[-20]) < 1e-12, "the series has not converged"
    around, half = np.angle(modes[1]) + rng.normal(0, 0.3), rng.uniform(0.3, 1.5)
    arc = (
        2
        * half
        / math.pi
        * np.sinc(k[k >= 0] * half / math.pi)
        * (modes * np.exp(-1j * k[k >= 0] * around)).real
    )
    observed = {
        "cosine": ("cos(angle)", modes[1].real),
        "third": ("sin(3*angle)", modes[3].imag),
        "dispersion": ("1 - E(cos(angle))^2 - E(sin(angle))^2", 1 - abs(modes[1]) ** 2),
        "arc": (f"cos(angle - {around}) > {math.cos(half)}", arc.sum() - arc[0] / 2),
    }
    state = {
        "range": [0, math.tau * length],
        "boundary": "periodic",
        "drift": f"{length / time}*({speed} + {pull}*sin(angle))",
        "noise": noise * length / math.sqrt(time),
        "initial": initial,
    }
    return posed(observed, horizon=horizon * time, define={"angle": f"x/{length}"}, states={"x": state})


FAMILIES = ("linear, one state", "linear, two states", "circle")


def known_problem(seed: int) -> Known:
    """The families and the tolerances 1e-3 to 1e-6 take turns."""
    rng, family = np.random.default_rng(seed), seed % 3
    definition, exact = _circle(rng) if family == 2 else _linear(rng, family + 1)
    return Known(FAMILIES[family], definition, exact, 10.0 ** -(3 + seed % 4))
