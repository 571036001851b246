"""The targets of a problem, on the axes of its saved densities."""

from dataclasses import replace

import numpy as np

from fpsolver.core.system import System
from fpsolver.pde.fields import Fields


def with_targets(fields: Fields, system: System) -> Fields:
    """Return fields that have the marginals of each target at the horizon, as far as their axes reach."""
    targets = {}
    for target in system.targets:
        names = [state.name for state in target.states]
        if not fields.axes.keys() >= set(names):
            continue
        density = target.at(system.horizon, *np.ix_(*(fields.axes[name] for name in names)))
        volumes = np.ix_(*(fields.volumes[name] for name in names))
        masses = density * np.prod(np.broadcast_arrays(*volumes), axis=0)
        targets[target.name] = {
            name: masses.sum(axis=tuple({*range(len(names))} - {i})) / fields.volumes[name]
            for i, name in enumerate(names)
        }
    return replace(fields, targets=targets)
