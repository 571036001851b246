"""The best policy, and its cost with an error."""

from dataclasses import replace

from fpsolver.arrays import Array
from fpsolver.control.feedback import bellman, held_by_its_limit
from fpsolver.errors import Interrupted, OverBudget
from fpsolver.jobs import measuring
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result
from fpsolver.model.problem import Problem
from fpsolver.reports import entries
from fpsolver.runtime.threads import computing
from fpsolver.settings import SOLVE, Settings
from fpsolver.status import Status

# Where noise is missing or controlled, a policy can exploit a scheme that is not monotone.
# So many paths check it.
_CHECKING_PATHS = 4096


def solve_with_feedback(problem: Problem, start: Array, settings: Settings, progress: bool) -> Result:
    report = entries.heading("solve", problem, settings.named(SOLVE))
    report |= {"history": [], "optimality": None, "optimality_gap": None}
    budget = settings.budget()
    with computing(), progress_bar(progress, "solve") as bar:
        try:
            solver = bellman(problem, start, settings, budget)
        except OverBudget as limit:
            return Result.of(
                entries.failing(report, f"no grid gave a policy: {limit}; raise that limit"), problem, start
            )
        measuring.show_progress(solver, bar)
        measured = measuring.on_grid(solver.run())
        report |= measured.entries
        policy = measured.best.outcome.policy if measured.best else solver.policy
        assert policy is not None
        if measured.best and (name := held_by_its_limit(solver)):
            report = entries.failing(
                report, f"the best {name} is unbounded where the law lives; give it bounds, or a cost"
            )
        diagonal = [problem.diffusion[i, i] for i in range(len(problem.states))]
        if report["status"] == Status.CONVERGED and any(
            d == 0 or d.has(*problem.controls.symbols) for d in diagonal
        ):
            bar.note("checking the policy on paths")
            few = replace(settings, paths=min(settings.paths, _CHECKING_PATHS))
            report = measuring.beside_paths(report, measured.best, problem, policy, few, budget)
    result = Result.of(report, problem, policy, law=measured.law)
    if measured.interrupted:
        raise Interrupted(result)
    return result
