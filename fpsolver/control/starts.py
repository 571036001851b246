"""Seeded starting controls, for a cost with several local minima."""

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.search import Search
from fpsolver.model.problem import Problem
from fpsolver.settings import Settings

_WAVES = 6
_SHARE_OF_SIZE = 0.3


def scattered(problem: Problem, control: Array, settings: Settings) -> list[Array]:
    """The control itself, and then smooth random changes of it, each of a size that matters to the cost."""
    search = Search(problem, settings, lambda _: None)
    search.run(control, sweeps=0)
    sizes = search.damping.sizes if search.iterates else np.ones(control.shape[1])
    middles = (np.arange(len(control)) + 0.5) / len(control)
    waves = np.cos(np.pi * np.outer(middles, np.arange(_WAVES))) / np.sqrt(_WAVES / 2)
    draws = np.random.default_rng(settings.seed).standard_normal((settings.starts - 1, _WAVES, len(sizes)))
    changed = control + _SHARE_OF_SIZE * sizes * (waves @ draws)
    return [control, *np.clip(changed, problem.controls.lower, problem.controls.upper)]
