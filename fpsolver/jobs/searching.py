"""One search from one start, and then the error of the control that it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.guarded_descent import GuardedDescent
from fpsolver.control.history import SearchState, Verdict
from fpsolver.control.sampling_descent import SamplingDescent
from fpsolver.control.search import Candidate, Search
from fpsolver.errors import InputError, Interrupted
from fpsolver.files import runs
from fpsolver.jobs import measuring
from fpsolver.jobs.feedback import solve_with_feedback
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result, load_run
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.pathwise import differentiable
from fpsolver.pde.accuracy.refinement import Refiner
from fpsolver.reports import entries
from fpsolver.reports.from_paths import path_entries
from fpsolver.reports.records import Report
from fpsolver.settings import SAMPLING, SOLVE, Settings
from fpsolver.threads import computing

UNFINISHED = "the search has not finished, and this is its last accepted iterate; resume it to go on"
# A search has this many times the work of one evaluation, and this share of max_seconds.
# The rest is for the error.
_SEARCH_WORK, _SEARCH_SECONDS = 10, 0.75


def follows_the_paper(problem: Problem, settings: Settings) -> bool:
    """Whether the search is the paper's descent. By sampling it also is where paths have no derivative."""
    asked = settings.changed(("iterations", "update", *SAMPLING))
    return bool(asked) or (settings.method == "sampling" and not differentiable(problem))


def search_budget(settings: Settings) -> Budget:
    seconds = settings.max_seconds and _SEARCH_SECONDS * settings.max_seconds
    return replace(settings, max_work=_SEARCH_WORK * settings.max_work, max_seconds=seconds).budget()


@dataclass(frozen=True)
class Task:
    """`sweeps` limits the paper's descent, a resumed part included.
    `explored` is the rough minimum from the start, if that has been found."""

    problem: Problem
    start: Array | SearchState
    settings: Settings
    sweeps: int | None
    explored: Candidate | None = None

    def heading(self) -> Report:
        report = entries.heading("solve", self.problem, self.settings.named(SOLVE))
        return report | {"history": [], "optimality": None, "optimality_gap": None}

    def run(self, on_accept: Callable[[Result], object] | None = None, progress: bool = False) -> Result:
        if self.settings.feedback:
            return solve_with_feedback(self.problem, np.asarray(self.start), self.settings, progress)
        states: list[SearchState] = []
        with computing(), progress_bar(progress, "solve", self.sweeps and self.sweeps + 1) as bar:

            def accepted(state: SearchState) -> None:
                states[:] = [state]
                if on_accept:
                    on_accept(self._unfinished(state))
                last = state.iterates[-1]
                bar.advance(f"iterate {len(state.iterates) - 1}, {last.phase}: cost {last.total:.6g}")

            try:
                budget = self.settings.budget()
                verdict, state, judged = self._search(accepted)
                control = state.kept.control if state else np.asarray(self.start)
                if self.settings.method == "sampling":
                    sampler, sampled = measuring.on_paths(self.problem, control, self.settings, budget)
                    measured = measuring.Measured(path_entries(sampler.quantities, sampled))
                else:
                    measured = measuring.by_best_method(
                        self.problem, control, self.settings, budget, bar, judged
                    )
                if measured.interrupted:
                    raise KeyboardInterrupt
            except KeyboardInterrupt as interrupt:
                raise Interrupted(self._unfinished(states[-1])) if states else interrupt from None
        report = _concluded(self.heading() | measured.entries, verdict, state)
        return Result.of(report, self.problem, control, search=state, law=measured.law)

    def _search(
        self, accepted: Callable[[SearchState], None]
    ) -> tuple[Verdict, SearchState | None, Refiner | None]:
        """Last comes the refiner that has already measured the best control, if there is one."""
        problem, settings, budget = self.problem, self.settings, search_budget(self.settings)
        if not follows_the_paper(problem, settings):
            search = Search(problem, self.start, settings, budget, accepted)
            return search.run(self.explored), search.state, search.final
        descent = (SamplingDescent if settings.method == "sampling" else GuardedDescent)(
            problem, settings, budget, accepted
        )
        return descent.run(self.start, self.sweeps), descent.state if descent.iterates else None, None

    def _unfinished(self, state: SearchState) -> Result:
        kept = state.kept
        cost = {
            "total": kept.total,
            "terminal": kept.terminal,
            "running": kept.total - kept.terminal,
            "error": None,
        }
        so_far = {"message": UNFINISHED, "cost": cost, "history": entries.history(state.iterates)}
        so_far["unfinished"] = {"sweeps": self.sweeps}
        return Result.of(self.heading() | so_far, self.problem, kept.control, search=state)

    def saved_in(self, folder: Path) -> Result | None:
        """The finished result of this very task, if the folder holds it."""
        if not runs.holds_run(folder):
            return None
        try:
            saved = load_run(folder)
            same = saved.problem and Settings(**saved.settings) == self.settings
            if not same or "unfinished" in saved.report or runs.difference(folder, self.problem):
                return None
        except InputError:
            return None
        search = saved._search
        same_start = search and np.array_equal(search.iterates[0].control, np.asarray(self.start))
        return saved if same_start or saved.policy else None


def _concluded(report: Report, verdict: Verdict, state: SearchState | None) -> Report:
    report |= {
        "history": entries.history(state.iterates if state else []),
        "optimality": verdict.slope,
        "optimality_gap": verdict.gap,
    }
    misses = []
    for (name, entry), multiplier in zip(
        report["constraints"].items(), state.multipliers if state else (), strict=False
    ):
        if "met" in entry:
            # That of a constraint that cannot be met only grows.
            entry |= {
                "multiplier": multiplier if entry["met"] else None,
                "active": entry["active"] or bool(multiplier),
            }
            wanted = f"{entry['relation']} {entry['bound']:g}"
            misses += (
                []
                if entry["met"]
                else [
                    f"the constraint {name} is not met: it came to {entry['value']:.6g}, "
                    f"and should be {wanted}"
                ]
            )
    if misses or verdict.status == "unresolved":
        return entries.failing(report, "; ".join(filter(None, [*misses, verdict.message])))
    return (
        report
        if report["status"] == "unresolved"
        else report | {"status": verdict.status, "message": verdict.message}
    )


def resumed(problem: Problem, folder: Path, given: dict[str, Any]) -> tuple[Result, dict[str, Any]]:
    """The saved run, and the settings to go on with: those given, and else its own."""
    saved = load_run(folder)
    if changed := runs.difference(folder, problem):
        raise InputError(f"{folder}: its problem has {changed}; resume with that problem, or start a new run")
    if saved._search is None:
        raise InputError(f"{folder}: holds no search to resume; start a new run")
    for name in ("method", "scheme", "grid"):
        if name in given and Settings(**{name: given[name]}).named((name,))[name] != saved.settings[name]:
            raise InputError(
                f"{folder}: was started with {name} = {saved.settings[name]!r}, and cannot go on with "
                f"{given[name]!r}; leave that out, or start a new run from its control"
            )
    finished = {} if "unfinished" in saved.report else {"iterations": None}
    return saved, saved.settings | finished | {"starts": 1, "max_seconds": None} | given


def sweep_limit(saved: Result, iterations: int | None) -> int | None:
    """An interrupted request finishes its own count. A new one adds to the sweeps that are done."""
    if "unfinished" in saved.report and iterations == saved.settings["iterations"]:
        return saved.unfinished["sweeps"]
    assert saved._search is not None
    return None if iterations is None else saved._search.sweeps + iterations
