"""Sets up the search for a policy, and checks the policy that it finds."""

from dataclasses import replace

import numpy as np

from fpsolver.budget import Budget
from fpsolver.control.exploration import PATHS, Explorer
from fpsolver.core.policy import Policy
from fpsolver.core.system import System
from fpsolver.errors import TooCoarse
from fpsolver.montecarlo.exits import differentiable
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.bellman import Bellman
from fpsolver.pde.analyses.hamiltonian import FARTHEST
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.geometry.pilot import Pilot
from fpsolver.pde.refinement.history import RATIOS
from fpsolver.settings import Settings
from fpsolver.status import Stop

# The open-loop optimum only shows where the law may go, and so does the first policy.
_ROUGH_RTOL = 1e-2
# A policy that is at the limit of an unbounded control on this share of the pilot's particles is held by it.
_HELD_SHARE = 0.01


def bellman(system: System, settings: Settings, budget: Budget) -> Bellman:
    """Return the analysis that finds the best policy, with a first rough policy to place its box."""
    explorer = Explorer(system, replace(settings, rtol=_ROUGH_RTOL), budget)
    sizes = explorer.scales.controls
    explored = (
        explorer.descend(system.inputs.vector, explorer.new_optimiser()) if differentiable(system) else None
    )
    if explored and explored[0].stop is not Stop.RUNAWAY:
        system = system.with_vector(explored[0].point)

    target = Target(settings.rtol, settings.atol, settings.scheme, settings.grid, settings.times)
    analysis = Bellman(system, sizes, target)
    # An open-loop optimum may turn the noise off, and would then leave a policy no room to turn it on.
    controls = system.controls
    noisier = np.clip(system.control_history + sizes / 2, controls.lower, controls.upper)
    others = [system.under(noisier)] if system.diffusion.has(*controls.symbols) else []
    geometry = fixed_geometry(system, settings.scheme, _ROUGH_RTOL, others)
    fineness = np.ones(len(system.states))
    while True:
        try:
            policy = analysis.solve(geometry.grid(fineness), budget).policy
        except TooCoarse:
            fineness *= RATIOS[len(fineness)]
        else:
            assert policy is not None
            analysis.policy = policy
            return analysis


def held_by_its_limit(analysis: Bellman, policy: Policy, pilot: Pilot) -> str | None:
    """Return the name of a control that would grow without bound where the law lives, if there is one."""
    controls = analysis.system.controls
    used = policy(pilot.times[:, None], *pilot.clouds[:, :, :PATHS].swapaxes(0, 1))
    shifts = (used.T - controls.guess.mean(axis=0)) / (FARTHEST * analysis.sizes)
    unbounded = np.isinf(np.where(shifts > 0, controls.upper, controls.lower))
    shares = ((np.abs(shifts) > 1 - _HELD_SHARE) & unbounded).mean(axis=(0, 1))
    return next(
        (name for name, share in zip(controls.names, shares, strict=True) if share > _HELD_SHARE), None
    )
