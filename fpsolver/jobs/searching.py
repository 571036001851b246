"""One search, and then the error of the control that it found."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.contest import Contest, Standing
from fpsolver.control.history import SearchState, Verdict
from fpsolver.control.paper.grid_descent import GridDescent
from fpsolver.control.paper.sampling_descent import SamplingDescent
from fpsolver.control.search import Candidate, Search
from fpsolver.core.system import System
from fpsolver.errors import Interrupted, OverBudget
from fpsolver.jobs import measuring
from fpsolver.jobs.progress import Bar, progress_bar
from fpsolver.jobs.result import Result
from fpsolver.montecarlo.exits import differentiable
from fpsolver.pde.refinement.race import Refined
from fpsolver.problem.problem import Problem, searched_system_of, system_of, with_chosen
from fpsolver.reports import entries
from fpsolver.reports.free import free_entries, obstacle
from fpsolver.reports.records import Report, as_record
from fpsolver.reports.starts import HURRIED, starts_entry
from fpsolver.runtime.threads import computing
from fpsolver.settings import SAMPLING, SOLVE, Settings
from fpsolver.status import Status, Stop

UNFINISHED = "the search has not finished, and this is its last accepted iterate; resume it to go on"
# A search has this many times the work of one evaluation, and this share of max_seconds.
# The rest is for the error.
_SEARCH_WORK, _SEARCH_SECONDS = 10, 0.75


def follows_the_paper(problem: Problem, settings: Settings) -> bool:
    """Return whether the paper's descent is asked for, or is needed because paths have no derivative."""
    asked = settings.changed(("iterations", "update", *SAMPLING))
    return bool(asked) or (settings.method == "sampling" and not differentiable(system_of(problem)))


def search_budget(whole: Budget, share_of_seconds: float = _SEARCH_SECONDS) -> Budget:
    return replace(whole.within(share_of_seconds * whole.seconds_left), work=_SEARCH_WORK * whole.work)


class _Searched(NamedTuple):
    """How a search ended, where it stands, any refinement of its best control, and any other starts."""

    verdict: Verdict
    state: SearchState | None
    refined: Refined | None
    contest: Contest | None


@dataclass(frozen=True)
class Task:
    """One call of `solve`, in a form that can be sent to a worker.

    start:     a point, which is the control and then the free parameters; or a search to go on with
    sweeps:    limits the paper's descent, a resumed part included
    explored:  the rough minimum from the start, if that has been found
    ends_at:   a deadline that it shares with others; by the calendar, which other machines know too
    """

    problem: Problem
    start: Array | SearchState
    settings: Settings
    sweeps: int | None
    explored: Candidate | None = None
    ends_at: float = math.inf

    @property
    def starts(self) -> int:
        return self.settings.starts or 1

    def heading(self, problem: Problem | None = None) -> Report:
        """Return the keys that every search has. `problem` has the values that it has chosen."""
        problem = problem or self.problem
        report = entries.heading("solve", problem, self.settings.named(SOLVE))
        return report | {"history": [], "optimality": None, "optimality_gap": None} | free_entries(problem)

    def posed_at(self, point: Array) -> tuple[Problem, Array]:
        """Return the problem with the free parameters of a point, and the control."""
        control, chosen = np.split(np.ravel(point), [self.problem.controls.guess.size])
        return with_chosen(self.problem, chosen), control.reshape(self.problem.controls.guess.shape)

    def run(self, on_accept: Callable[[Result], object] | None = None, progress: bool = False) -> Result:
        if self.settings.feedback:
            from fpsolver.jobs.feedback import solve_with_feedback  # see `needs_chain`

            return solve_with_feedback(self.problem, self.settings, progress)
        system = searched_system_of(self.problem)
        states: list[SearchState] = []
        with computing(), progress_bar(progress, "solve", self.sweeps and self.sweeps + 1) as bar:

            def accepted(state: SearchState) -> None:
                states[:] = [state]
                if on_accept:
                    on_accept(self._unfinished(state))
                last = state.iterates[-1]
                bar.advance(f"iterate {len(state.iterates) - 1}, {last.phase}: cost {last.total:.6g}")

            try:
                budget = self.settings.budget().within(self.ends_at - time.time())
                verdict, state, judged, contest = self._search(system, search_budget(budget), accepted)
                problem, control = self.posed_at(state.kept.point if state else np.asarray(self.start))
                measured = self._measured(problem, control, budget, bar, None if problem.free else judged)
                if measured.interrupted:
                    raise KeyboardInterrupt
            except KeyboardInterrupt as interrupt:
                raise Interrupted(self._unfinished(states[-1])) if states else interrupt from None
        report = _concluded(
            self.heading(problem) | measured.entries, verdict, state, _multipliers(system, state)
        )
        if verdict.status == Status.UNRESOLVED:
            report = entries.with_message(report, obstacle(problem))
        if state and report["source"] is None:
            report["cost"] = _rough_cost(state)
        result = Result.of(report, problem, control, search=state, law=measured.law)
        return _with_starts(result, self.starts, contest) if self.starts > 1 else result

    def _measured(
        self, problem: Problem, control: Array, budget: Budget, bar: Bar, judged: Refined | None
    ) -> measuring.Measured:
        """Measure what was found, at those of the times that lie within its horizon."""
        times = tuple(t for t in self.settings.times if t <= problem.horizon or not problem.free)
        system, settings = system_of(problem), replace(self.settings, times=times)
        if settings.method == "sampling":
            return measuring.on_paths(system, control, settings, budget)
        return measuring.by_best_method(system, control, settings, budget, bar, judged)

    def _search(self, system: System, budget: Budget, accepted: Callable[[SearchState], None]) -> _Searched:
        settings = replace(self.settings, times=()) if self.problem.free else self.settings
        search: Search | SamplingDescent | GridDescent | None = None
        contest = None
        try:
            if follows_the_paper(self.problem, settings):
                kind = SamplingDescent if settings.method == "sampling" else GridDescent
                search = kind(system, settings, budget, accepted)
                start = self.start if isinstance(self.start, SearchState) else self.posed_at(self.start)[1]
                verdict = search.run(start, self.sweeps)
            elif self.starts > 1:
                contest = Contest(Search(system, self.start, settings, budget, accepted), accepted)
                verdict = contest.run()
            else:
                search = Search(system, self.start, settings, budget, accepted)
                verdict = search.run(self.explored)
        except OverBudget as limit:
            remedy = "raise that limit" + ", or use --method sampling" * (settings.method == "grid")
            remedy = "resume it to go on" if limit.reason is Stop.SECONDS else remedy
            verdict = Verdict(Status.UNRESOLVED, f"the search stopped: {limit}; {remedy}")
        search = contest.search if contest else search
        if search and search.iterates:
            return _Searched(
                verdict, search.state, search.refined if isinstance(search, Search) else None, contest
            )
        return _Searched(verdict, self.start if isinstance(self.start, SearchState) else None, None, None)

    def _unfinished(self, state: SearchState) -> Result:
        so_far = {
            "message": UNFINISHED,
            "cost": _rough_cost(state),
            "history": entries.history(state.iterates),
        }
        so_far["unfinished"] = {"sweeps": self.sweeps}
        problem, control = self.posed_at(state.kept.point)
        return Result.of(self.heading(problem) | so_far, problem, control, search=state)


def _with_starts(result: Result, count: int, contest: Contest | None) -> Result:
    """Return the result with its report on the starts. There is no contest if time ran out at once."""
    best = contest.best if contest else 0
    with computing():
        groups, standings = contest.standings() if contest else ([[best]], {})
    standings[best] = Standing(result.cost.total, result.cost.error, result.status)
    result.report["starts"] = as_record(starts_entry(count, groups, standings, best))
    if not contest or contest.hurried or contest.search.budget.late:
        result.report["notes"] = [*result.notes, HURRIED]
    return result


def _rough_cost(state: SearchState) -> Report:
    """Return the cost that guided the search, whose error is not known."""
    total, terminal = state.kept.total, state.kept.terminal
    return {"total": total, "terminal": terminal, "running": total - terminal, "error": None}


def _multipliers(system: System, state: SearchState | None) -> dict[str, float]:
    """Return that of each constraint. A peak has the sum of those of its marks."""
    sums = defaultdict[str, float](float)
    for reading, own in zip(system.readings.constrained, state.multipliers if state else (), strict=False):
        sums[reading.path[1]] += own
    return sums


def _concluded(
    report: Report, verdict: Verdict, state: SearchState | None, multipliers: dict[str, float]
) -> Report:
    report |= {
        "history": entries.history(state.iterates if state else []),
        "optimality": verdict.slope,
        "optimality_gap": verdict.gap,
    }
    misses = []
    for name, multiplier in multipliers.items():
        if "met" in (entry := report["constraints"][name]) and not entry.get("infinite"):
            # That of a constraint that cannot be met only grows.
            entry |= {
                "multiplier": multiplier if entry["met"] else None,
                "active": entry["active"] or bool(multiplier),
            }
            wanted = f"{entry['relation']} {entry['bound']:g}"
            if not entry["met"]:
                came = f"it came to {entry['value']:.6g}"
                misses.append(f"the constraint {name} is not met: {came}, and should be {wanted}")
    if misses or verdict.status == Status.UNRESOLVED:
        return entries.failing(report, "; ".join(filter(None, [*misses, verdict.message])))
    if report["status"] == Status.UNRESOLVED:
        return report
    return entries.with_message(report, verdict.message) | {"status": verdict.status}
