"""Distances that are infinite on every grid's limit, which no grid would show."""

import numpy as np

from fpsolver.core import laws
from fpsolver.core.probes import Distance
from fpsolver.core.system import System
from fpsolver.pde.analyses.reduction import certain_states


def why_infinite(system: System, distance: Distance, *, at_start: bool = False) -> str:
    """Return the reason for which a distance is surely infinite, at t = 0 or else later; or nothing."""
    target = distance.target
    held = [system.symbols.index(symbol) for symbol in target.symbols]
    if distance.kind == "wasserstein":
        return f"{target.name} has no variance" * np.isinf(target.quantiles(system.horizon).variance).item()
    if distance.kind == "l2" and np.isinf(target.norms(np.array([system.horizon])).square[0]):
        return f"the square of {target.name} has no finite integral"
    initial = system.initial
    if at_start:
        atomic = isinstance(initial, laws.Samples) or not all(np.ptp(initial.marginal(i)[0]) for i in held)
        return "the law starts with an atom, which has no density" * atomic
    for i in set(held) & set(certain_states(system)):
        return f"{system.states[i].name} has no noise and no spread, and so no density"
    if any(exit.delay and exit.wall and exit.wall.axis in held for exit in system.exits):
        return "the mass that waits for its reset is an atom, which has no density"
    noises = [system.diffusion[i, i] for i in held]
    everywhere = all(noise != 0 and not system.bound(noise).free_symbols for noise in noises)
    barred = distance.kind == "kl" and everywhere and target.vanishes
    return f"{target.name} is zero where the law has mass" * barred


def infinity(system: System, distance: Distance) -> str:
    """Return a sentence that says why a distance is surely infinite at some time, or nothing."""
    if reason := why_infinite(system, distance):
        return f"{distance} is infinite: {reason}"
    reason = why_infinite(system, distance, at_start=True)
    return reason and f"{distance} is infinite at t = 0: {reason}"
