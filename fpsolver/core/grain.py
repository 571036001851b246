"""The grain of a table: its changes from row to row, which nodes that are sparser than the rows cannot see.

Ripples of the size psi in a potential, in units of the temperature, slow a diffusion by exp(-psi^2) (Zwanzig,
1988). All grids that average them away agree on the wrong answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.roughness import Ends
from fpsolver.core.system import System
from fpsolver.expressions.functions import number
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.expressions.tabulated import Tabulated

# A rare event changes by about so many times the share by which the motion is slowed.
_SENSITIVITY = 10.0
# Where no noise of its own sets the temperature of a state, a potential spans at most so many of it.
_TEMPERATURES = 30.0
# The nodes see a cubic through so many of them.
_STENCIL = 4
# Ripples of this size leave no digit.
_LARGEST = 5.0


class Grain(NamedTuple):
    """A coefficient along one state as a `profile` without units, at the `rows` of its tables."""

    rows: Array
    profile: Array

    def hidden_from(self, nodes: Array) -> float:
        """Return the largest ripple within the cells that hold several rows."""
        cells = np.searchsorted(nodes, self.rows)
        crowded = (np.bincount(cells)[cells] > 1) & (cells > 0) & (cells < len(nodes))
        nodes = nodes[(nodes >= self.rows[0]) & (nodes <= self.rows[-1])]
        x, profile = self.rows[crowded], self.profile[crowded]
        if len(nodes) < _STENCIL:
            return float(np.ptp(profile)) if crowded.any() else 0.0
        first = np.clip(np.searchsorted(nodes, x) - _STENCIL // 2, 0, len(nodes) - _STENCIL)
        around = nodes[first + np.arange(_STENCIL)[:, None]]
        for k, node in enumerate(around):
            others = np.delete(around, k, axis=0)
            weight = ((x - others) / (node - others)).prod(axis=0)
            profile = profile - weight * np.interp(node, self.rows, self.profile)
        return float(np.abs(profile).max(initial=0))


def hidden_share(grains: Sequence[Sequence[Grain]], nodes: Sequence[Array]) -> float:
    """Return the share of its size by which a value may be off. Each state has its grains and its nodes."""
    ripples = [grain.hidden_from(line) for own, line in zip(grains, nodes, strict=True) for grain in own]
    return _SENSITIVITY * float(np.expm1(np.minimum(ripples, _LARGEST) ** 2).sum())


def grains(system: System, i: int, ends: Ends) -> list[Grain]:
    """Return those of the drift and the noise along one state, between two ends."""
    found = []
    x = system.symbols[i]

    def is_tabulated(expression: Expr) -> bool:
        return any(call.has(x) for call in expression.atoms(Tabulated))

    def on_rows(expression: Expr, scale: Expr) -> tuple[Array, Array]:
        """Return the rows, and the two expressions on the pieces between them."""
        point = system.generic_point(system.horizon / 2, system.somewhere)
        others = {each: number(at) for each, at in zip(system.variables, point, strict=True) if each != x}
        alone = [each.xreplace(others) for each in (expression, scale)]
        rows = np.union1d(ends, rough_points(alone[0], x, *ends))
        return rows, values(alone, [x], (rows[:-1] + rows[1:]) / 2)

    for j, drift in enumerate(system.drift):
        diffusion = system.diffusion[j, j]
        if is_tabulated(drift):
            rows, (force, spreading) = on_rows(drift, diffusion)
            heated = j == i and bool((spreading[np.isfinite(force)] > 0).all())
            gains = np.nan_to_num(force / (spreading if heated else 1), posinf=0, neginf=0) * np.diff(rows)
            potential = np.append(0, gains.cumsum())
            found.append(Grain(rows, potential * (1 if heated else _TEMPERATURES / (np.ptp(potential) or 1))))
        if is_tabulated(diffusion):
            rows, (spreading, _) = on_rows(diffusion, diffusion)
            if (known := spreading > 0).any():
                found.append(Grain((rows[:-1] + rows[1:])[known] / 2, np.log(spreading[known])))
    return found
