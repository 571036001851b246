"""One problem solved for many values of its parameters."""

import itertools
import math
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from fpsolver.api.arguments import as_problem
from fpsolver.api.keywords import SolveSettings, taking
from fpsolver.api.solving import new_task
from fpsolver.batches.cases import Case, Outcome, Runner
from fpsolver.errors import InputError, UnresolvedWarning, printable, shown
from fpsolver.files import folders
from fpsolver.files.folders import Place
from fpsolver.jobs.result import Result
from fpsolver.jobs.resuming import saved_run, was_asked_for
from fpsolver.jobs.searching import Task
from fpsolver.problem.problem import Problem, overridden
from fpsolver.reports.records import Record, as_record
from fpsolver.reports.summary import aligned, noted, with_error
from fpsolver.settings import SOLVE
from fpsolver.status import Status
from fpsolver.text.tables import csv_text

MAX_CASES = 10_000
TABLE, PICTURE = "table.csv", "trade-off.png"
_HEADER = re.compile(rb".+,status,total,terminal,running,error,(.+,)?message\r?\n")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """For each case its entry in `cases`, and its Result in `results`: None if it failed."""

    cases: list[Record]
    results: list[Result | None]

    @property
    def status(self) -> str:
        statuses = {case.status for case in self.cases}
        return Status.UNRESOLVED.value if statuses & {Status.UNRESOLVED, Status.FAILED} else max(statuses)

    @property
    def report(self) -> Record:
        return Record(status=self.status, notes=self.notes, cases=self.cases)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for result in self.results if result for note in result.notes))

    def to_csv(self) -> str:
        observed = list(dict.fromkeys(name for case in self.cases for name in case.observed))
        header = [*self.cases[0].parameters, "status", "total", "terminal", "running", "error"]
        header += [name + suffix for name in observed for suffix in ("", "_error")]
        limits = list(dict.fromkeys(name for case in self.cases for name in case.constraints))
        header += [
            f"constraint_{name}{suffix}" for name in limits for suffix in ("", "_error", "_multiplier")
        ]
        free = list(dict.fromkeys(name for case in self.cases for name in case.free))
        header += [f"free_{name}" for name in free]
        rows = [
            [*case.parameters.values(), case.status, *case.cost.values()]
            + [case.observed.get(name, {}).get(key) for name in observed for key in ("value", "error")]
            + [
                case.constraints.get(name, {}).get(key)
                for name in limits
                for key in ("value", "error", "multiplier")
            ]
            + [*map(case.free.get, free), case.message]
            for case in self.cases
        ]
        return csv_text([*header, "message"], rows)

    def plot(self) -> Any:
        """Return a Matplotlib figure of the cost, and of each multiplier, against the first parameter
        that varies."""
        from fpsolver import plots  # Matplotlib is slow to import

        return plots.trade_off(self.cases, [result and result.parameters for result in self.results])

    def __repr__(self) -> str:
        free = list(dict.fromkeys(name for case in self.cases for name in case.free))
        rows = [[*self.cases[0].parameters, "total cost", "terminal", *free, "status"]]
        for case in self.cases:
            costs = [with_error(case.cost[part], case.cost.error) for part in ("total", "terminal")]
            costs += [f"{case.free[name]:.6g}" if case.free else "" for name in free]
            outcome = printable(f"{case.status}: {case.message}") if case.message else case.status
            rows.append([*(printable(str(value)) for value in case.parameters.values()), *costs, outcome])
        return "\n".join([*aligned(rows), *noted(self.notes)])


@taking(SOLVE)
def sweep(
    problem: Problem | Place,
    vary: Mapping[str, Iterable[Any]],
    control: Any = None,
    *,
    out: Place | None = None,
    overwrite: bool = False,
    progress: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Unpack[SolveSettings],
) -> Sweep:
    """Run `solve` for each combination of the values in `vary`, such as {"alpha": [0.02, 0.25, 1]}.

    With `out`, each case is saved in that folder as it finishes, and a rerun skips those that are there.
    """
    problem = as_problem(problem)
    combinations = _combinations(problem, vary)
    outcomes: dict[int, Outcome] = {}
    tasks: dict[int, Task] = {}
    for i, parameters in enumerate(combinations):
        try:
            tasks[i] = new_task(problem.with_parameters(**parameters), control, settings)
        except InputError as error:
            outcomes[i] = error
    if not tasks:
        raise InputError(str(outcomes[0]))
    folder = None if out is None else Path(os.path.expanduser(out))
    places = {i: folder and folder / _name(task.problem, combinations[i]) for i, task in tasks.items()}
    if folder and len(set(places.values())) < len(places):
        raise InputError(f"vary = {shown(vary)} holds a value twice; keep one")
    with folders.claimed(folder, overwrite, partial(_require_room, folder)) if folder else nullcontext():
        cases = {i: _case(task, places[i], overwrite, settings.get("starts")) for i, task in tasks.items()}
        outcomes |= Runner(overwrite, progress, workers, scheduler).run(cases)
        ordered = [outcomes[i] for i in range(len(combinations))]
        table = Sweep(
            list(map(_entry, combinations, ordered)), [o if isinstance(o, Result) else None for o in ordered]
        )
        if folder:
            from fpsolver import plots  # Matplotlib is slow to import

            picture = plots.png(table.plot())
            folders.put(folder, TABLE, table.to_csv().encode())
            folders.put(folder, PICTURE, picture)
    if table.status == Status.UNRESOLVED:
        warnings.warn(
            "some cases are unresolved or failed; see their messages", UnresolvedWarning, stacklevel=2
        )
    return table


def _require_room(folder: Path) -> None:
    """Refuse a folder that holds something else. A sweep without a ledger is known by its table's header."""
    with suppress(OSError):
        if not (folder / folders.LEDGER).exists() and _HEADER.match((folder / TABLE).read_bytes()):
            return
    folders.require_own(folder, (TABLE, PICTURE))


def _case(task: Task, folder: Path | None, overwrite: bool, starts: int | None) -> Case:
    """Return a case with what is saved of it. That keeps its own starts, unless others are asked for."""
    saved = saved_run(folder, task.problem) if folder and not overwrite else None
    if saved and not starts:
        task = replace(task, settings=replace(task.settings, starts=saved.settings.get("starts")))
    if saved and not (saved.problem and was_asked_for(saved, task)):
        raise InputError(
            f"{folder}: holds a run of another problem, start or settings, or of Python callables; "
            "choose another folder, or overwrite it"
        )
    return Case(task, folder, saved)


def _combinations(problem: Problem, vary: Any) -> list[dict[str, Any]]:
    lists = isinstance(vary, Mapping) and all(
        isinstance(v, Iterable) and not isinstance(v, str) for v in vary.values()
    )
    values = [list(each) for each in vary.values()] if lists else []
    if not values or not 0 < math.prod(map(len, values)) <= MAX_CASES:
        raise InputError(
            f'vary = {shown(vary)} cannot be used; give 1 to {MAX_CASES:,} cases, like {{"alpha": [0.1, 1]}}'
        )
    overridden(problem.definition, vary)  # refuses a name that is no parameter
    return [dict(zip(vary, chosen, strict=True)) for chosen in itertools.product(*values)]


def _name(problem: Problem, varied: dict[str, Any]) -> str:
    """Return the name of a case's folder. It follows the value and not its spelling, so a rerun finds it."""
    pairs = (f"{name}={value!r}" for name, value in problem.parameters.items() if name in varied)
    return ",".join(re.sub(r"\.0$", "", pair) for pair in pairs)


def _entry(parameters: dict[str, Any], outcome: Outcome) -> Record:
    if isinstance(outcome, Result):
        entries = {
            key: outcome.report[key] for key in ("status", "message", "cost", "observed", "constraints")
        } | {"free": outcome.report.get("free", {})}
    else:
        cost = dict.fromkeys(("total", "terminal", "running", "error"))
        entries = {
            "status": Status.FAILED,
            "message": str(outcome) or repr(outcome),
            "cost": cost,
            "observed": {},
            "constraints": {},
            "free": {},
        }
    return as_record({"parameters": parameters, **entries})
