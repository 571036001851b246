"""The best policy, and its cost with an error."""

from dataclasses import replace

from fpsolver.arrays import Array
from fpsolver.control.feedback import bellman, held_by_its_limit
from fpsolver.core.system import System
from fpsolver.errors import Interrupted, OverBudget
from fpsolver.jobs import measuring
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result
from fpsolver.pde.refinement.race import refine
from fpsolver.problem.problem import Problem, system_of
from fpsolver.reports import entries
from fpsolver.runtime.threads import computing
from fpsolver.settings import SOLVE, Settings
from fpsolver.status import Status

# Where noise is missing or controlled, a policy can exploit a scheme that is not monotone.
# So many paths check it.
_CHECKING_PATHS = 4096


def solve_with_feedback(problem: Problem, start: Array, settings: Settings, progress: bool) -> Result:
    system = system_of(problem)
    report = entries.heading("solve", problem, settings.named(SOLVE))
    report |= {"history": [], "optimality": None, "optimality_gap": None}
    budget = settings.budget()
    with computing(), progress_bar(progress, "solve") as bar:
        try:
            analysis = bellman(system.under(start), settings, budget)
        except OverBudget as limit:
            report = entries.failing(report, f"no grid gave a policy: {limit}; raise that limit")
            return Result.of(report, problem, start)
        refined = refine(analysis, budget, watcher=measuring.showing(analysis, bar))
        measured = measuring.on_grid(refined)
        report |= measured.entries
        policy = (measured.best and measured.best.solution.policy) or analysis.policy
        if measured.best and (name := held_by_its_limit(analysis, policy, refined.geometry.box.pilot)):
            message = f"the best {name} is unbounded where the law lives; give it bounds, or a cost"
            report = entries.failing(report, message)
        if report["status"] == Status.CONVERGED and _may_exploit_the_scheme(system):
            bar.note("checking the policy on paths")
            few = replace(settings, paths=min(settings.paths, _CHECKING_PATHS))
            report = measuring.beside_paths(report, measured.best, system, policy, few, budget)
    result = Result.of(report, problem, policy, law=measured.law)
    if measured.interrupted:
        raise Interrupted(result)
    return result


def _may_exploit_the_scheme(system: System) -> bool:
    return len(system.diffusion.noisy) < len(system.states) or system.diffusion.has(*system.controls.symbols)
