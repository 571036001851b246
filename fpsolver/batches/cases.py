"""Many searches at once. Each is saved as it finishes, and those that are saved are not run again."""

import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from fpsolver.batches.workers import parallel_map
from fpsolver.budget import out_of_time
from fpsolver.files import runs
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result, write_run
from fpsolver.jobs.resuming import going_on, was_asked_for, was_cut_short, was_screened
from fpsolver.jobs.searching import Task
from fpsolver.runtime.threads import thread_count
from fpsolver.status import Status

Outcome = Result | Exception


@dataclass(frozen=True)
class Case:
    """`saved` is what its folder holds already."""

    task: Task
    folder: Path | None = None
    saved: Result | None = None

    @property
    def done(self) -> Result | None:
        saved = self.saved
        return saved if saved and was_asked_for(saved, self.task) and not was_cut_short(saved) else None

    @property
    def remaining(self) -> Task:
        """A start that was only screened is better served by the race that has been run again."""
        return going_on(self.task, self.saved) if self.saved and not was_screened(self.saved) else self.task

    def keep(self, result: Result, overwrite: bool) -> None:
        if self.folder:
            with runs.claimed(self.folder, overwrite, self.task.problem if self.saved else None):
                write_run(result, self.folder, fields=False)


@dataclass(frozen=True)
class Runner:
    overwrite: bool
    progress: bool
    workers: int | None
    scheduler: str | None

    def run(self, cases: Mapping[int, Case], seconds: float = math.inf) -> dict[int, Outcome]:
        """Return the outcome of each case. Those not begun within the `seconds` stay as they were saved."""
        ends_at = time.time() + seconds
        running = self.workers or thread_count()
        outcomes: dict[int, Outcome] = {i: case.saved or out_of_time() for i, case in cases.items()}
        waiting = [(i, case) for i, case in cases.items() if not case.done]
        tasks = [replace(case.remaining, ends_at=ends_at) for _, case in waiting]
        finished = parallel_map(Task.run, tasks, workers=self.workers, scheduler=self.scheduler)
        # Closing stops the workers after an error here, even where its traceback is kept, as in a notebook.
        with closing(finished), progress_bar(self.progress, "cases", len(waiting)) as bar:
            for index, outcome in finished:
                i, case = waiting[index]
                outcomes[i] = outcome
                if isinstance(outcome, Result):
                    case.keep(outcome, self.overwrite)
                bar.advance(
                    f"case {i + 1}: {outcome.status if isinstance(outcome, Result) else Status.FAILED}"
                )
                if time.time() > ends_at and not (running := running - 1):
                    break
        return outcomes
