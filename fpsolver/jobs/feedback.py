"""The best policy, the cost of a given one, and totals over all time, each with its error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.budget import Budget
from fpsolver.core.policy import Policy
from fpsolver.core.reactions import STEPPED_OVER, Reactions
from fpsolver.core.readings import TOTAL
from fpsolver.core.system import System
from fpsolver.errors import Interrupted, OverBudget
from fpsolver.jobs import measuring
from fpsolver.jobs.progress import Bar, progress_bar
from fpsolver.jobs.questions import question_for
from fpsolver.jobs.result import Result
from fpsolver.pde.bellman import products
from fpsolver.pde.bellman.chain import Mesh
from fpsolver.pde.bellman.coupling import deviation_gain
from fpsolver.pde.bellman.finding import Finding
from fpsolver.pde.bellman.ledger import Accounts
from fpsolver.pde.bellman.question import Question, Span
from fpsolver.pde.bellman.solver import BellmanSolver
from fpsolver.problem.coupling import Chooser
from fpsolver.problem.problem import Problem, undiscounted_system_of
from fpsolver.reports import entries
from fpsolver.reports.from_chain import chain_entries
from fpsolver.reports.from_paths import GridValues
from fpsolver.reports.records import Report
from fpsolver.reports.summary import with_error
from fpsolver.runtime.threads import computing
from fpsolver.settings import SOLVE, Settings
from fpsolver.status import Status, Stop

# Where noise is missing or controlled, so many paths run the policy too. They may take as much work as the
# chain did, or this much.
_CHECKING_PATHS, _CHECKING_WORK = 4096, 2e9


class OnChain(NamedTuple):
    measured: measuring.Measured
    finding: Finding | None


def answered(question: Question, budget: Budget, bar: Bar) -> OnChain:
    """Return the entries of a report, and the finding behind them if there is one."""

    def show(mesh: Mesh, best: Finding | None) -> None:
        known = f"the total cost is {with_error(best.readings[TOTAL], best.errors[TOTAL])}; " if best else ""
        bar.note(f"{known}grid {mesh}")

    try:
        finding = BellmanSolver(question, budget, show).solve()
    except OverBudget as limit:
        report = entries.failing({}, f"no grid gave an answer: {limit}; raise that limit")
        return OnChain(measuring.Measured(report), None)
    errors = finding.reported_errors(question.tolerances(finding.readings))
    if stepped_over := _steps_over_a_needle(question, finding):
        errors = np.full_like(errors, np.inf)
    report = chain_entries(question, finding, errors, budget.spent)
    if stepped_over:
        report = entries.failing(report, f"{STEPPED_OVER}; widen it, or lower rtol")
    values = GridValues(finding.readings, errors, np.full_like(errors, np.inf))
    return OnChain(measuring.Measured(report, values, finding.law, finding.stop is Stop.INTERRUPT), finding)


def _steps_over_a_needle(question: Question, finding: Finding) -> bool:
    answer = finding.answer
    if (
        answer.felt
        and (reactions := Reactions(question.posed))
        and reactions.stepped_over(answer.felt.times, answer.felt.felt.uniform)
    ):
        return True
    if question.span is not Span.HORIZON or not question.posed.readings.courses:
        return False
    return Accounts(question, answer.lattice, answer.mesh.times, Budget()).stepped_over(answer.ledger)


def solve_with_feedback(problem: Problem, settings: Settings, progress: bool) -> Result:
    system = undiscounted_system_of(problem, Chooser.PLANNER).discounted
    report = entries.heading("solve", problem, settings.named(SOLVE))
    report |= {"history": [], "optimality": None, "optimality_gap": None}
    budget = settings.budget()
    with computing(), progress_bar(progress, "solve") as bar:
        question = question_for(problem, None, settings)
        measured, finding = answered(question, budget, bar)
        report |= measured.entries
        if finding is None:
            return Result.of(report, problem, problem.controls.guess)
        policy = products.best_policy(question, finding.answer, finding.wide)
        if name := products.held_by_its_limit(question, finding.answer):
            report = entries.failing(
                report,
                f"the best {name} is unbounded where the law lives, so the cost has no lower bound or no "
                "least value; give it bounds, or a cost",
            )
        if question.is_game:
            report["deviation_gain"] = _deviation(question, policy, finding, report["cost"]["error"], budget)
        if (
            report["status"] == Status.CONVERGED
            and _is_degenerate(system)
            and not system.readings.distances
            and not (system.endless or settings.stationary)
        ):
            bar.note("checking the policy on paths")
            few = replace(settings, paths=min(settings.paths, _CHECKING_PATHS))
            budget.work = min(budget.work, max(budget.spent, _CHECKING_WORK))
            report = measuring.beside_paths(report, measured.values, system, policy, few, budget)
    result = Result.of(report, problem, policy, law=measured.law)
    if measured.interrupted:
        raise Interrupted(result)
    return result


def _deviation(question: Question, policy: Policy, finding: Finding, error: float, budget: Budget) -> Report:
    """Return what one member could still gain. The finest mesh knows that as well as it does the cost."""
    try:
        return {
            "value": deviation_gain(question, policy, finding.answer, replace(budget, spent=0)),
            "error": error,
        }
    except OverBudget:
        return {"value": None, "error": None}


def _is_degenerate(system: System) -> bool:
    return len(system.diffusion.noisy) < len(system.states) or system.diffusion.has(*system.controls.symbols)
