"""Many searches at once. Each is saved as it finishes, and those that are saved are not run again."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from fpsolver.batches.workers import parallel_map
from fpsolver.errors import InputError
from fpsolver.files import runs
from fpsolver.jobs.progress import progress_bar
from fpsolver.jobs.result import Result
from fpsolver.jobs.searching import Task


def run_all(
    tasks: Sequence[Task],
    folders: Sequence[Path] | None,
    *,
    overwrite: bool,
    progress: bool,
    workers: int | None,
    scheduler: str | None,
) -> list[Result | Exception]:
    outcomes: dict[int, Result | Exception] = {}
    for i, folder in enumerate(folders or ()):
        if not overwrite and (saved := tasks[i].saved_in(folder)):
            outcomes[i] = saved
        elif not overwrite and runs.holds_run(folder):
            raise InputError(
                f"{folder}: holds a run of another problem, start or settings, or of Python callables; "
                "choose another folder, or overwrite it"
            )
    waiting = [i for i in range(len(tasks)) if i not in outcomes]
    finished = parallel_map(Task.run, [tasks[i] for i in waiting], workers=workers, scheduler=scheduler)
    # Closing stops the workers after an error here, even where its traceback is kept, as in a notebook.
    with closing(finished), progress_bar(progress, "cases", len(waiting)) as bar:
        for index, outcome in finished:
            outcomes[i := waiting[index]] = outcome
            if folders and isinstance(outcome, Result):
                outcome.save(folders[i], overwrite=overwrite, fields=False)
            bar.advance(
                f"case {i + 1} of {len(tasks)}: {outcome.status if isinstance(outcome, Result) else 'failed'}"
            )
    return [outcomes[i] for i in range(len(tasks))]
