"""Seeded changes of a control: small ones to leave a saddle, and large ones to reach another basin."""

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.problem import Problem

_WAVES = 6
# Large changes take these in turn: a root mean square in sizes of each control, and a number of waves. A
# whole size costs as much as the start does, so a better optimum lies about that near. A constant change
# moves the law furthest.
_LARGE_CHANGES = ((0.6, _WAVES), (0.45, _WAVES), (0.9, 1))


def kicked(
    problem: Problem, control: Array, sizes: Array, seed: tuple[int, ...], count: int = _WAVES
) -> Array:
    """By a smooth random function whose root mean square is `sizes`. Long waves have the most weight."""
    middles = (np.arange(len(control)) + 0.5) / len(control)
    waves = np.cos(np.pi * np.outer(middles, np.arange(count))) / np.sqrt(1 + np.arange(count))
    change = waves @ np.random.default_rng(seed).standard_normal((count, len(sizes)))
    change *= sizes / np.sqrt(np.mean(change**2, axis=0))
    return np.clip(control + change, problem.controls.lower, problem.controls.upper)


def scattered(problem: Problem, control: Array, sizes: Array, count: int, seed: int) -> list[Array]:
    """So many large changes, in opposite pairs: a basin that one leads away from, the other leads towards."""
    starts = []
    for i in range(count):
        pair, opposite = divmod(i, 2)
        amplitude, waves = _LARGE_CHANGES[pair % len(_LARGE_CHANGES)]
        starts.append(kicked(problem, control, (-1) ** opposite * amplitude * sizes, (seed, pair), waves))
    return starts
