"""Several starts: the searches that go on from the best of them, and the report on all."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.batches.cases import run_all
from fpsolver.control.history import Iterate, Phase
from fpsolver.control.screening import Screening
from fpsolver.control.search import Candidate, Search
from fpsolver.control.starts import scattered
from fpsolver.jobs.result import Result
from fpsolver.jobs.searching import Task, follows_the_paper, search_budget
from fpsolver.model.objective import Objective
from fpsolver.reports import entries
from fpsolver.reports.from_paths import path_entries
from fpsolver.reports.records import as_record
from fpsolver.settings import SOLVE
from fpsolver.threads import computing

STARTS_FOLDER = "starts"
# However long the screening took, the searches after it have this share of max_seconds.
_LEAST_SHARE_OF_SECONDS = 0.25
_SCREENED = "screened"
Outcome = Result | Exception


class _Batch:
    """A task for each start. `finished` has the outcomes of whole searches, and `screened` the others."""

    def __init__(self, task: Task, folder: Path | None, options: dict[str, Any]) -> None:
        self._began, self._options = time.monotonic(), options
        self._folder = folder and folder / STARTS_FOLDER
        one, start = replace(task, settings=replace(task.settings, starts=1)), np.asarray(task.start)
        self.settings, count = one.settings, task.settings.starts
        self.search = Search(task.problem, start, one.settings, search_budget(one.settings), lambda _: None)
        others = scattered(task.problem, start, self.search.scales.controls, count - 1, one.settings.seed)
        self.tasks = [replace(one, start=u) for u in (start, *others)]
        self.finished, self.screened = dict[int, Outcome](), dict[int, Result]()

    def finish(self, tasks: dict[int, Task]) -> None:
        if seconds := self.settings.max_seconds:
            left = max(seconds - (time.monotonic() - self._began), _LEAST_SHARE_OF_SECONDS * seconds)
            tasks = {
                i: replace(task, settings=replace(task.settings, max_seconds=left / len(tasks)))
                for i, task in tasks.items()
            }
        folders = [self._folder / str(i + 1) for i in tasks] if self._folder else None
        self.finished |= zip(tasks, run_all(list(tasks.values()), folders, **self._options), strict=True)

    def by_the_paper(self) -> list[list[int]]:
        """Its descent runs in full from each start. By sampling, the starts differ in their seed."""
        tasks, settings = dict(enumerate(self.tasks)), self.settings
        if settings.method == "sampling":
            tasks = {i: replace(tasks[0], settings=replace(settings, seed=settings.seed + i)) for i in tasks}
        self.finish(tasks)
        return [[i] for i in tasks]

    def by_screening(self) -> list[list[int]]:
        """Returns the starts that came to each optimum, led by the one that stands for it."""
        screening = Screening(self.search, [np.asarray(task.start) for task in self.tasks])
        explored = screening.explored(leader := screening.leader)
        self.finish({leader: replace(self.tasks[leader], explored=explored)})
        if explored and self.settings.method == "grid":
            unresolved, total = self.rank(leader)
            # The cost of a control that misses its constraints is no mark to beat.
            if found := screening.challenger(
                math.inf if unresolved and self.search.problem.constraints else total
            ):
                self.finish({found[0]: replace(self.tasks[found[0]], explored=found[1])})
        groups = list(screening.valleys.values()) or [[leader]]
        followers = {i for group in groups for i in group[1:]}
        for i in set(range(len(self.tasks))) - self.finished.keys():
            if self._folder or i not in followers:
                self.screened[i] = _rough_result(self.tasks[i], screening.reached.get(i), self.search)
            if self._folder:
                self.screened[i].save(self._folder / str(i + 1), overwrite=True, fields=False)
        return groups

    def rank(self, i: int) -> tuple[bool, float]:
        """Whether a finished search is unresolved, and its cost."""
        if not isinstance(result := self.finished[i], Result):
            return True, math.inf
        total = result.cost.total
        if self.settings.method == "sampling":
            # The paths behind the reported cost must play no part in the choice.
            paper = follows_the_paper(self.search.problem, self.settings)
            total = min(step.total for step in result.history[0 if paper else -1 :])
        return result.status == "unresolved", math.inf if total is None else total

    def entry(self, group: list[int]) -> dict[str, Any]:
        outcome = self.finished[group[0]] if group[0] in self.finished else self.screened[group[0]]
        if isinstance(outcome, Exception):
            return {"total": None, "error": None, "status": f"failed: {outcome}", "starts": sorted(group)}
        status = outcome.status if group[0] in self.finished else _SCREENED
        return {
            "total": outcome.cost.total,
            "error": outcome.cost.error,
            "status": status,
            "starts": sorted(group),
        }


def best_of_starts(task: Task, folder: Path | None, **options: Any) -> Result:
    with computing():
        batch = _Batch(task, folder, options)
        groups = (
            batch.by_the_paper() if follows_the_paper(task.problem, batch.settings) else batch.by_screening()
        )
    results = {i: outcome for i, outcome in batch.finished.items() if isinstance(outcome, Result)}
    if not results:
        raise next(outcome for outcome in batch.finished.values() if isinstance(outcome, Exception))
    best = min(results, key=batch.rank)
    results[best].report["settings"] = as_record(task.settings.named(SOLVE))
    results[best].report["starts"] = as_record(_entries(batch, groups, best))
    return results[best]


def _rough_result(task: Task, rough: Candidate | None, search: Search) -> Result:
    """A start that went no further than its screening, scored on fresh paths. It can be resumed."""
    start, explorer = np.asarray(task.start), search.explorer
    control, first = rough.control if rough else start, explorer.roughly(start, Objective(task.problem))
    iterates = [Iterate(Phase.START, start, first.cost, first.terminal)]
    iterates += [Iterate(Phase.EXPLORE, control, rough.total, rough.terminal)] if rough else []
    report = task.heading() | path_entries(explorer.sampler(control).quantities, explorer.score(control))
    report = entries.failing(
        report | {"history": entries.history(iterates)}, "this start was only screened; resume it to go on"
    )
    return Result.of(report, task.problem, control, search=replace(search.state, iterates=iterates))


def _entries(batch: _Batch, groups: list[list[int]], best: int) -> dict[str, Any]:
    """Each start has the cost of the optimum that it came to. One that dropped out before has its own."""
    optima = list(map(batch.entry, groups))
    of_start = {i: optimum for optimum in optima for i in optimum["starts"]}
    each = [of_start.get(i) or batch.entry([i]) for i in range(len(batch.tasks))]
    known = [optimum for optimum in optima if optimum["total"] is not None]
    totals = [optimum["total"] for optimum in known]
    lists = {"totals": "total", "errors": "error", "statuses": "status"}
    return {name: [start[key] for start in each] for name, key in lists.items()} | {
        "best": best,
        "spread": max(totals) - min(totals) if totals else None,
        "optima": sorted(known, key=lambda optimum: (best not in optimum["starts"], optimum["total"])),
    }
