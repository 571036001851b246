"""How long paths must run to stand for all time."""

import math
from dataclasses import replace

import numpy as np

from fpsolver.budget import Budget
from fpsolver.core.probes import Total
from fpsolver.core.system import System
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.simulator import BLOCK, Simulator, fewest_steps, steps_to_follow, stream

# The horizon starts at this share of the system's scale of time, and doubles at most so many times.
_FIRST_SHARE, _MOST_DOUBLINGS = 1 / 64, 24
# It is long enough once its second half adds this share of the cost. What follows is then about its square.
_LAST_SHARE = 1e-4
# The key of the random stream, apart from those of the estimates.
_OWN_STREAM = 2


def truncated(system: System, integrator: str, budget: Budget, seed: int) -> System:
    """Return an endless system with a horizon past which a few paths add nothing that counts."""
    rng = stream(seed, _OWN_STREAM)
    simulator = Simulator(system, integrator, budget)
    block = simulator.block(system.initial.sample(rng, BLOCK))
    paid = Total(system.readings.running)
    start = size = 0.0
    for doublings in range(_MOST_DOUBLINGS):
        simulator.system = longer = replace(system, horizon=system.horizon * _FIRST_SHARE * 2**doublings)
        steps = 4 * max(fewest_steps(longer), steps_to_follow(longer))
        budget.require(steps * BLOCK * simulator.step_work * doublings)
        mesh = simulator.mesh(system.inputs, steps, start)
        before = simulator.measure(block, [paid])
        simulator.run([block], mesh, simulator.noise(rng, BLOCK))
        effort = simulator.efforts(system.inputs, mesh)[paid][-1]
        gain = np.abs(simulator.measure(block, [paid]) - before).mean() + abs(effort)
        size += gain
        start = longer.horizon
        if gain < _LAST_SHARE * size or (simulator.weights(block).mean() < _LAST_SHARE and not effort):
            return longer
    if size == 0 or not math.isfinite(size):
        return system
    raise OverBudget("their cost does not die out, and its total may be infinite")
