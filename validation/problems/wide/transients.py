"""Processes in one state whose law is known at every time."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import chndtr, log_ndtr, ndtr

from validation.problems.known import log_uniform, relaxed
from validation.problems.wide.disguises import Clock, Plain

_IMAGES = np.arange(-60, 61)


def _horizon(rng: np.random.Generator) -> float:
    return log_uniform(rng, 0.1, 1000)


def _noise(rng: np.random.Generator) -> float:
    return log_uniform(rng, 0.003, 3)


def _arrived(
    distance: np.ndarray | float, drift: float, noise: float, s: float, weight: object = 0.0
) -> np.ndarray:
    """The chance that a Brownian motion has climbed a distance by the time s, times exp(weight)."""
    width = noise * math.sqrt(s)
    mirrored = 2 * drift * distance / noise**2 + log_ndtr((-drift * s - distance) / width)
    return np.exp(weight + log_ndtr((drift * s - distance) / width)) + np.exp(weight + mirrored)


def _still_below(distance: float, drift: float, noise: float, s: float) -> float:
    """The chance that it has not, which keeps its digits where it is tiny."""
    width = noise * math.sqrt(s)
    mirrored = 2 * drift * distance / noise**2 + log_ndtr((-drift * s - distance) / width)
    return ndtr((distance - drift * s) / width) - math.exp(mirrored)


def _arriving(
    distance: np.ndarray | float, drift: float, noise: float, s: object, weight: object = 0.0
) -> np.ndarray:
    """The inverse Gaussian density of that time."""
    exponent = weight - (distance - drift * s) ** 2 / (2 * noise**2 * s)
    return distance / (noise * np.sqrt(math.tau * s**3)) * np.exp(exponent)


def passage(rng: np.random.Generator, clock: Clock) -> Plain:
    """A Brownian motion under a wall, or between two, by the method of images. Killing tilts its drift."""
    horizon, noise = _horizon(rng), _noise(rng)
    width = noise * math.sqrt(horizon)
    drift = width / horizon * log_uniform(rng, 0.1, 30) * rng.choice([1, 1, 1, -0.1])
    rare = rng.random() < 0.25
    above = (
        max(drift * horizon, 0) + width * rng.uniform(3, 7)
        if rare
        else (abs(drift) * horizon + width) * log_uniform(rng, 0.03, 1)
    )
    below = width * log_uniform(rng, 0.1, 3) if rng.random() < 0.4 else None
    rate = log_uniform(rng, 0.1, 10) / horizon * (rng.random() < 0.3)
    walls = ((-below, "absorbing") if below else None, (above, "absorbing"))
    plain = Plain(
        f"{drift}", f"{noise}", 0, horizon, above + width + abs(drift) * horizon, clock, walls, rare=rare
    )
    plain.killing = f"{rate}" if rate else ""
    images = above + 2 * (above + below) * _IMAGES if below else np.array([above])
    signs, distances = np.sign(images), np.abs(images)
    tilted = math.sqrt(drift**2 + 2 * rate * noise**2)
    weights = (drift * above - tilted * distances) / noise**2
    plain.with_curves(rng)
    plain.flux("upper", lambda s: signs @ _arriving(distances, tilted, noise, s, weights))
    plain.exact["absorbed.x.upper.value"] = absorbed = signs @ _arrived(
        distances, tilted, noise, horizon, weights
    )
    if not below and rng.random() < 0.5:
        plain.observed("alive", "E(1)", lambda s: math.exp(-rate * s) * _still_below(above, drift, noise, s))
        plain.rare = False
    if not (below or rate) and rng.random() < 0.5:
        plain.cost = {"exit": "3"}
        plain.exact["cost.total"] = 3 * absorbed
    return plain


def spikes(rng: np.random.Generator, clock: Clock) -> Plain:
    """A perfect integrator fires for the k-th time once it has climbed k, after k - 1 pauses."""
    horizon = _horizon(rng)
    drift = log_uniform(rng, 0.5, 10 if clock.depth else 200) / horizon
    noise = math.sqrt(drift) * log_uniform(rng, 0.03, 1.5)
    pause = log_uniform(rng, 0.02, 2) / drift * (rng.random() < 0.6 and not clock.depth)
    plain = Plain(
        f"{drift}", f"{noise}", 0, horizon, 1 + noise**2 / drift, clock, (None, (1, "absorbing")), (0, pause)
    )
    rate = log_uniform(rng, 0.1, 3) / horizon * (rng.random() < 0.25)
    plain.killing = f"{rate}" if rate else ""
    tilted = math.sqrt(drift**2 + 2 * rate * noise**2)

    def summed(term: object, s: float) -> float:
        counts = (k for k in range(1, 1000) if s > (k - 1) * pause)
        weights = ((k, k * (drift - tilted) / noise**2 - rate * (k - 1) * pause) for k in counts)
        return sum(term(k, tilted, noise, s - (k - 1) * pause, weight) for k, weight in weights)

    plain.with_curves(rng)
    plain.flux("upper", lambda s: summed(_arriving, s))
    plain.exact["absorbed.x.upper.value"] = summed(_arrived, horizon)
    return plain


def normal_law(rng: np.random.Generator, clock: Clock) -> Plain:
    """An Ornstein-Uhlenbeck process: free, folded at its centre by a wall, or killed at the rate k y^2."""
    horizon, noise = _horizon(rng), _noise(rng)
    pull = log_uniform(rng, 0.05, 300) / horizon
    width = relaxed(pull, noise, 0, horizon)[1]
    start = width * log_uniform(rng, 0.1, 30)
    plain = Plain(f"-{pull}*y", f"{noise}", start, horizon, start + 2 * width, clock)
    plain.with_curves(rng)
    kind = rng.integers(4)
    if kind == 0:
        # Tilting by exp(-a y^2 / 2) turns the killing into a constant, and the pull into a stronger one.
        stronger = pull + log_uniform(rng, 0.1, 20) / horizon / (1 + (start / width) ** 2 / 10)
        a = (stronger - pull) / noise**2
        plain.killing = f"{(stronger**2 - pull**2) / (2 * noise**2)}*y^2"
        plain.rare = True

        def survivors(s: float) -> tuple[float, float, float]:
            mean, deviation = relaxed(stronger, noise, start, s)
            shrink = 1 - a * deviation**2
            logarithm = a * (mean**2 / shrink - start**2 - noise**2 * s) / 2
            return math.exp(logarithm) / math.sqrt(shrink), mean / shrink, deviation**2 / shrink

        plain.observed("alive", "E(1)", lambda s: survivors(s)[0])
        plain.observed("scatter", "var(y)", lambda s: survivors(s)[2])
        return plain

    def above(level: float, s: float) -> float:
        mean, deviation = relaxed(pull, noise, start, s)
        return ndtr((mean - level) / deviation) + (kind == 1) * ndtr((-mean - level) / deviation)

    plain.rare = rng.random() < 0.3
    level = start * math.exp(-pull * horizon) + width * (
        rng.uniform(3, 7) if plain.rare else rng.uniform(0.1, 2)
    )
    plain.observed("tail", f"y > {level}", lambda s: above(level, s))
    plain.observed(
        "square", f"(y/{width})^2", lambda s: (math.hypot(*relaxed(pull, noise, start, s)) / width) ** 2
    )
    if kind == 1:
        plain.walls = ((0, "reflecting"), None)
    if kind == 2:
        steep = rng.uniform(0.5, 4) / (width + start / 5)

        def exponential(s: float) -> float:
            mean, deviation = relaxed(pull, noise, start, s)
            return math.exp(steep * mean + (steep * deviation) ** 2 / 2)

        plain.observed("exponential", f"exp({steep}*y)", exponential)
    return plain


def rotation(rng: np.random.Generator, clock: Clock) -> Plain:
    """A phase that makes up to 1,000 turns. Its Fourier modes obey a tridiagonal system."""
    horizon = _horizon(rng)
    speed = math.tau * log_uniform(rng, 0.3, 30 if clock.depth else 1000) / horizon
    noise = log_uniform(rng, 0.15, 2) / math.sqrt(horizon)
    pull = speed * rng.uniform(0, 0.4) * (rng.random() < 0.5)
    start = rng.uniform(0, math.tau)
    walls = ((0, "periodic"), (math.tau, "periodic"))
    plain = Plain(
        f"{speed} + {pull}*sin(y)", f"{noise}", start, horizon, 1, clock, walls, features={"periodic"}
    )
    k = np.arange(-120, 121)
    rates = (
        np.diag(1j * k * speed - (k * noise) ** 2 / 2)
        + np.diag(k[:-1] * pull / 2, 1)
        - np.diag(k[1:] * pull / 2, -1)
    )
    plain.with_curves(rng)
    # The mean of a low harmonic needs only the backward function, whose high modes stay small.
    plain.observed("cosine", "cos(y)", lambda s: (expm(s * rates)[121] @ np.exp(1j * k * start)).real)
    return plain


def square_root(rng: np.random.Generator, clock: Clock) -> Plain:
    """Feller's process, which is a scaled noncentral chi-squared variable. Without inflow it dies out."""
    horizon, noise = _horizon(rng), _noise(rng)
    pull = log_uniform(rng, 0.05, 50) / horizon
    unit = noise**2 * -math.expm1(-pull * horizon) / (4 * pull)
    start = unit * log_uniform(rng, 0.1, 100)
    freedom = log_uniform(rng, 0.2, 50) * (rng.random() < 0.7)
    walls = ((0, "reflecting" if freedom else "absorbing"), None)
    drift = f"{freedom * noise**2 / 4} - {pull}*y"
    plain = Plain(drift, f"{noise}*sqrt(y)", start, horizon, unit, clock, walls, features={"noise dies"})
    plain.with_curves(rng)

    def law(s: float) -> tuple[float, float]:
        scale = noise**2 * -math.expm1(-pull * s) / (4 * pull)
        return scale, start * math.exp(-pull * s) / scale

    size = unit * (freedom + law(horizon)[1])
    plain.observed("mean", f"y/{size + unit}", lambda s: law(s)[0] * (freedom + law(s)[1]) / (size + unit))
    if freedom:
        plain.observed("low", f"y < {size}", lambda s: chndtr(size / law(s)[0], freedom, law(s)[1]))
    else:
        plain.exact["absorbed.x.lower.value"] = math.exp(-law(horizon)[1] / 2)
    return plain


def two_media(rng: np.random.Generator, clock: Clock) -> Plain:
    """A noise that jumps at zero. In units of that noise, the process is a skew Brownian motion."""
    horizon, upper = _horizon(rng), _noise(rng)
    lower = upper * log_uniform(rng, 0.1, 10)
    width = upper * math.sqrt(horizon)
    start = width * rng.uniform(0, 1.5) * rng.integers(2)
    spread = max(upper, lower) * math.sqrt(horizon)
    plain = Plain(
        "0", f"where(y > 0, {upper}, {lower})", start, horizon, 2 * spread, clock, features={"noise jumps"}
    )
    rate = log_uniform(rng, 0.1, 3) / horizon * (rng.random() < 0.3)
    plain.killing = f"{rate}" if rate else ""
    plain.with_curves(rng)
    downward = 2 * upper / (upper + lower)

    def below(s: float) -> float:
        return downward * ndtr(-start / (upper * math.sqrt(s)))

    def square(s: float) -> float:
        time_below = quad(lambda root: 2 * root * below(root**2), 0, math.sqrt(s), epsabs=0, epsrel=1e-12)[0]
        return (start**2 + upper**2 * s + (lower**2 - upper**2) * time_below) / width**2

    plain.observed("below", "y < 0", lambda s: math.exp(-rate * s) * below(s))
    plain.observed("square", f"(y/{width})^2", lambda s: math.exp(-rate * s) * square(s))
    return plain
