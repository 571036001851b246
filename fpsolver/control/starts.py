"""Seeded changes of a control: small ones to leave a saddle, and large ones to reach another basin."""

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.problem import Problem

_WAVES = 6
# The root mean square of a large change, in sizes of each control: these in turn. A whole size costs as much
# as the start does, so a better optimum lies nearer than that.
_AMPLITUDES = (0.6, 0.45, 0.75)


def kicked(problem: Problem, control: Array, sizes: Array, seed: tuple[int, ...]) -> Array:
    """By a smooth random function whose root mean square is `sizes`. Long waves have the most weight."""
    middles = (np.arange(len(control)) + 0.5) / len(control)
    waves = np.cos(np.pi * np.outer(middles, np.arange(_WAVES))) / np.sqrt(1 + np.arange(_WAVES))
    change = waves @ np.random.default_rng(seed).standard_normal((_WAVES, len(sizes)))
    change *= sizes / np.sqrt(np.mean(change**2, axis=0))
    return np.clip(control + change, problem.controls.lower, problem.controls.upper)


def scattered(problem: Problem, control: Array, sizes: Array, count: int, seed: int) -> list[Array]:
    """So many large changes, in opposite pairs: a basin that one leads away from, the other leads towards."""
    starts = []
    for i in range(count):
        pair, opposite = divmod(i, 2)
        starts.append(
            kicked(
                problem,
                control,
                (-1) ** opposite * _AMPLITUDES[pair % len(_AMPLITUDES)] * sizes,
                (seed, pair),
            )
        )
    return starts
