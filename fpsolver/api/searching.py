"""One search from one start, and then the error of the control that it found."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.api import measuring, reports
from fpsolver.api.progress import progress_bar
from fpsolver.api.result import Result, load_run
from fpsolver.arrays import Array
from fpsolver.control.history import SearchState
from fpsolver.control.sampling import SamplingDescent
from fpsolver.control.search import Search
from fpsolver.errors import InputError
from fpsolver.files import runs
from fpsolver.model.problem import Problem
from fpsolver.settings import SOLVE, Settings
from fpsolver.threads import computing

UNFINISHED = "the search has not finished, and this is its last accepted iterate; resume it to go on"
UNMOVED = (
    "no step improves on the start; if it only lies on a plateau or a saddle, give a guess or more starts"
)


@dataclass(frozen=True)
class Task:
    """`sweeps` limits the whole search, a resumed part included."""

    problem: Problem
    start: Array | SearchState
    settings: Settings
    sweeps: int | None

    def run(self, on_accept: Callable[[Result], object] | None = None, progress: bool = False) -> Result:
        problem, settings = self.problem, self.settings
        state: SearchState | None
        report: reports.Report = reports.heading("solve", problem, settings.named(SOLVE)) | {
            "history": [],
            "optimality": None,
        }

        with computing(), progress_bar(progress, "solve", self.sweeps and self.sweeps + 1) as bar:

            def accepted(state: SearchState) -> None:
                if on_accept:
                    on_accept(self._unfinished(report, state))
                last = state.iterates[-1]
                bar.advance(f"iterate {len(state.iterates) - 1}, {last.phase}: cost {last.total:.6g}")

            if settings.method == "sampling":
                descent = SamplingDescent(problem, settings, accepted)
                descent.run(self.start, self.sweeps)
                state, control, grid = descent.progress, descent.best.control, None
                report |= measuring.path_entries(problem, measuring.on_paths(problem, control, settings))
                status, obstacle = "iteration_limit", ""
            else:
                search = Search(problem, settings, accepted)
                status, obstacle = search.run(self.start, self.sweeps)
                state = search.progress if search.iterates else None
                control = search.best.control if state else np.asarray(self.start)
                measured = measuring.on_grid(problem, control, settings, bar)
                report |= measured.entries | {"optimality": state and search.optimality()}
                grid = measured.grid
        report["history"] = reports.history(state.iterates if state else [])
        if status == "converged" and len(report["history"]) == 1:
            report["message"] = report["message"] or UNMOVED
        if obstacle:
            report = reports.failing(report, obstacle)
        elif report["status"] != "unresolved":
            report["status"] = status
        return Result.of(report, problem, control, search=state, grid=grid)

    def _unfinished(self, report: reports.Report, state: SearchState) -> Result:
        kept = state.kept
        cost = {
            "total": kept.total,
            "terminal": kept.terminal,
            "running": kept.total - kept.terminal,
            "error": None,
        }
        entries = {"message": UNFINISHED, "cost": cost, "history": reports.history(state.iterates)}
        entries["unfinished"] = {"sweeps": self.sweeps}
        return Result.of(report | entries, self.problem, kept.control, search=state)

    def saved_in(self, folder: Path) -> Result | None:
        """The finished result of this very task, if the folder holds it."""
        if not runs.holds_run(folder):
            return None
        try:
            saved = load_run(folder)
            same = saved.problem and saved.settings == self.settings.named(SOLVE)
            if not same or "unfinished" in saved.report or runs.difference(folder, self.problem):
                return None
        except InputError:
            return None
        search = saved._search
        return (
            saved if search and np.array_equal(search.iterates[0].control, np.asarray(self.start)) else None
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
    return saved, saved.settings | finished | {"starts": 1} | given


def sweep_limit(saved: Result, iterations: int | None) -> int | None:
    """An interrupted request finishes its own count. A new one adds to the sweeps that are done."""
    if "unfinished" in saved.report and iterations == saved.settings["iterations"]:
        return saved.unfinished["sweeps"]
    assert saved._search is not None
    return None if iterations is None else saved._search.sweeps + iterations
