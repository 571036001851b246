"""Starts that each keep a run: the searches that go on from the best of them, and the report on all."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from fpsolver.batches.cases import Case, Outcome, Runner
from fpsolver.budget import Budget, out_of_time, refusing
from fpsolver.control.contest import Standing
from fpsolver.control.history import Phase
from fpsolver.control.screening import RACE_SECONDS, Screening
from fpsolver.control.search import Candidate, Search
from fpsolver.errors import InputError, OverBudget
from fpsolver.files import runs
from fpsolver.files.folders import remove_if_empty
from fpsolver.jobs import resuming
from fpsolver.jobs.result import Result
from fpsolver.jobs.searching import Task, follows_the_paper, search_budget
from fpsolver.problem.problem import searched_system_of
from fpsolver.reports import entries
from fpsolver.reports.from_paths import path_entries
from fpsolver.reports.records import as_record
from fpsolver.reports.starts import HURRIED, starts_entry
from fpsolver.runtime.threads import computing
from fpsolver.settings import SOLVE
from fpsolver.status import Status

STARTS_FOLDER = "starts"
# A start in the race keeps about so many arrays like its control, most of them for its curvature.
_CONTROLS_PER_START = 100


class _Batch:
    """A case for each start. `finished` has the outcomes of whole searches, and `screened` the others.

    `hurried` tells whether the race ran out of time.
    """

    def __init__(
        self, task: Task, budget: Budget, folder: Path | None, top: Result | None, runner: Runner
    ) -> None:
        self._budget = budget
        self._runner = runner
        count = task.starts
        one = replace(task, settings=replace(task.settings, starts=1))
        folders = [folder and folder / STARTS_FOLDER / str(i + 1) for i in range(count)]
        saved = _saved_starts(one, folder, count, top) if folder and not runner.overwrite else {}
        given = resuming.points_of(known)[0] if (known := saved.get(0)) else np.asarray(task.start)
        budget.hold(_CONTROLS_PER_START * count * given.size)
        self.settings = one.settings
        self.hurried = False
        self._by_the_paper = follows_the_paper(task.problem, one.settings)
        system = searched_system_of(task.problem)
        self.search = Search(system, given, one.settings, search_budget(budget), lambda _: None)
        starts = [given, *self.search.space.scattered(given, count - 1, one.settings.seed)]
        if self._by_the_paper and one.settings.method == "sampling":
            starts = [given] * count
        self.cases = [
            Case(
                replace(one, start=resuming.points_of(saved[i])[0] if i in saved else start),
                folders[i],
                saved.get(i),
            )
            for i, start in enumerate(starts)
        ]
        self.finished: dict[int, Outcome] = {}
        self.screened: dict[int, Outcome] = {}

    def finish(self, cases: dict[int, Case]) -> None:
        self.finished |= self._runner.run(cases, self._budget.seconds_left)

    def by_the_paper(self) -> list[list[int]]:
        """Run the paper's descent in full from each start. By sampling, the starts differ in their seed."""
        cases = dict(enumerate(self.cases))
        settings = self.settings
        if settings.method == "sampling":
            for i, case in cases.items():
                seeded = replace(case.task, settings=replace(settings, seed=settings.seed + i))
                cases[i] = replace(case, task=seeded)
        self.finish(cases)
        return [[i] for i in cases]

    def by_screening(self) -> list[list[int]]:
        """Return the starts that came to each optimum, led by the one that stands for it."""
        self.finish(
            {i: c for i, c in enumerate(self.cases) if c.saved and not resuming.was_screened(c.saved)}
        )
        self._race_for(RACE_SECONDS)
        kept = {i: np.asarray(case.task.start) for i, case in enumerate(self.cases) if case.saved}
        screening = Screening(self.search, len(self.cases), kept)
        for i, start in enumerate(screening.starts):
            self.cases[i] = replace(self.cases[i], task=replace(self.cases[i].task, start=start))
        contender: tuple[int, Candidate | None] | None = screening.leader()
        self.hurried = self.search.budget.late
        while contender:
            self._finish_from(*contender)
            for i, result in self.finished.items():
                if isinstance(result, Result) and result._search:
                    screening.confirm(i, result._search.kept)
            unresolved, total = min(map(self.rank, self.finished))
            self._race_for(RACE_SECONDS)
            # The cost of a control that misses its constraints is no mark to beat.
            mark = math.inf if unresolved and self.search.constrained else total
            contender = None
            with suppress(OverBudget):
                contender = screening.challenger(mark)
        groups = screening.valleys.groups(sorted(self.finished, key=self.rank))
        self._keep_screened(screening, groups)
        return groups

    def _finish_from(self, i: int, explored: Candidate | None) -> None:
        if i not in self.finished:
            case = self.cases[i]
            self.finish({i: replace(case, task=replace(case.task, explored=explored))})

    def _race_for(self, share_of_seconds: float) -> None:
        self.search.budget.deadline = search_budget(self._budget, share_of_seconds).deadline

    def _keep_screened(self, screening: Screening, groups: list[list[int]]) -> None:
        followers = {i for group in groups for i in group[1:]}
        self._race_for(1)
        for i, case in enumerate(self.cases):
            if i in self.finished or (i in followers and not case.folder):
                continue
            self.screened[i] = case.saved or out_of_time()
            with suppress(OverBudget):
                self._budget.require(0)
                self.screened[i] = rough = _rough_result(case.task, screening.reached.get(i), self.search)
                case.keep(rough, self._runner.overwrite)

    def rank(self, i: int) -> tuple[bool, float]:
        """Return whether a finished search is unresolved, and its cost."""
        if not isinstance(result := self.finished[i], Result):
            return True, math.inf
        total = result.cost.total
        if self.settings.method == "sampling":
            # The paths behind the reported cost must play no part in the choice.
            total = min(
                (step.total for step in result.history[0 if self._by_the_paper else -1 :]), default=math.inf
            )
        return result.status == Status.UNRESOLVED, math.inf if total is None else total

    def standings(self) -> dict[int, Standing]:
        standings = {}
        for i, outcome in (self.screened | self.finished).items():
            if isinstance(outcome, Result):
                status = outcome.status if i in self.finished else Status.SCREENED
                standings[i] = Standing(outcome.cost.total, outcome.cost.error, status)
            elif not isinstance(outcome, OverBudget):
                standings[i] = Standing(None, None, f"{Status.FAILED}: {outcome}")
        return standings


def discard_older_starts(folder: Path, result: Result) -> None:
    """Remove the starts of a run that `result` has overwritten, which would pass for its own."""
    statuses = result.starts.statuses if "starts" in result.report else []
    own = {
        str(i + 1)
        for i, status in enumerate(statuses)
        if not status.startswith((Status.NOT_RUN, Status.FAILED))
    }
    for place in (folder / STARTS_FOLDER).glob("*"):
        if place.name.isdecimal() and place.name not in own and runs.holds_run(place):
            runs.discard(place)
    remove_if_empty(folder / STARTS_FOLDER)


def _saved_starts(task: Task, folder: Path, count: int, top: Result | None) -> dict[int, Result]:
    """Return what is saved of each start. The run at the top joins them, unless it is their result."""
    folders = [folder / STARTS_FOLDER / str(i + 1) for i in range(count)]
    saved = {}
    for i, place in enumerate(folders):
        if os.path.lexists(place) and (run := resuming.saved_run(place, task.problem)):
            resuming.require_resumable(place, run, task.settings.named(SOLVE))
            saved[i] = run
    if top and ("starts" not in top.report or not saved):

        def shared(i: int) -> int:
            return sum(map(np.array_equal, resuming.points_of(saved[i]), resuming.points_of(top)))

        i = max(filter(shared, saved), key=shared, default=0)
        if i in saved and not shared(i):
            raise InputError(f"{folders[i].parent}: holds the starts of another run; move it away")
        Case(task, folders[i], saved.get(i)).keep(
            replace(top, problem=top.problem or task.problem), overwrite=False
        )
        saved[i] = replace(top, problem=top.problem or task.problem)
    return saved


def best_of_starts(
    task: Task, budget: Budget, folder: Path | None, top: Result | None, runner: Runner
) -> Result:
    """Return the best result of several starts. `top` is the run in the folder, if one is resumed."""
    with computing():
        with refusing(f"starts = {task.starts:,}"):
            batch = _Batch(task, budget, folder, top, runner)
        groups = (
            batch.by_the_paper() if follows_the_paper(task.problem, batch.settings) else batch.by_screening()
        )
    results = {i: outcome for i, outcome in batch.finished.items() if isinstance(outcome, Result)}
    if not results:
        raise next(outcome for outcome in batch.finished.values() if isinstance(outcome, Exception))
    best = min(results, key=batch.rank)
    results[best].report["settings"] = as_record(task.settings.named(SOLVE))
    results[best].report["starts"] = as_record(starts_entry(task.starts, groups, batch.standings(), best))
    if batch.hurried or budget.late:
        results[best].report["notes"] = [*results[best].notes, HURRIED]
    return results[best]


def _rough_result(task: Task, rough: Candidate | None, search: Search) -> Result:
    """Return a start that went no further than its screening, scored on fresh paths. It can be resumed."""
    explorer = search.explorer
    start = np.asarray(task.start)
    first = search.optimiser.lagrangian.score(explorer.rough_look(start)[0])
    iterates = [search.iterate(Phase.START, start, first.cost, first.terminal)]
    if rough:
        iterates.append(search.iterate(Phase.EXPLORE, rough.point, rough.total, rough.terminal))
    problem, control = task.posed_at(point := iterates[-1].point)
    report = task.heading(problem) | path_entries(explorer.layout, explorer.score_at_once(point)[0])
    report = entries.failing(report | {"history": entries.history(iterates)}, resuming.SCREENED)
    return Result.of(report, problem, control, search=replace(search.state, iterates=iterates))
