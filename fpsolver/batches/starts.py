"""Several starts. Each is screened by a rough descent, and only the best few optima are searched in full."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.batches.cases import run_all
from fpsolver.control.history import Iterate, Phase
from fpsolver.control.search import SCREENING_RTOL, Candidate, Search
from fpsolver.control.starts import scattered
from fpsolver.errors import OverBudget
from fpsolver.jobs.result import Result
from fpsolver.jobs.searching import Task, follows_the_paper, search_budget
from fpsolver.reports import entries
from fpsolver.reports.from_paths import path_entries
from fpsolver.reports.records import as_record
from fpsolver.settings import SOLVE
from fpsolver.threads import computing

STARTS_FOLDER = "starts"
# Two rough minima are one if their controls differ by less than this share of their sizes, as a root mean
# square, and their costs by less than this share. An optimum that costs so little more than the best is a
# finalist too.
_SAME_CONTROL, _SAME_COST, _MOST_FINALISTS = 0.15, 0.02, 2
_SCREENED = "screened"
Outcome = Result | Exception


def best_of_starts(task: Task, folder: Path | None, **options: Any) -> Result:
    """The paper's descent runs in full from each start. By sampling, its starts differ in their seed."""
    began, problem, count = time.monotonic(), task.problem, task.settings.starts
    one = replace(task, settings=replace(task.settings, starts=1))
    folders = [folder / STARTS_FOLDER / str(i + 1) for i in range(count)] if folder else None
    with computing():
        search = Search(problem, task.start, one.settings, search_budget(one.settings), lambda _: None)
        start = np.asarray(task.start)
        tasks = [
            replace(one, start=u)
            for u in (start, *scattered(problem, start, search.scales.controls, count - 1, one.settings.seed))
        ]
        if not (paper := follows_the_paper(problem, one.settings)):
            tasks = [replace(each, screened=_screened(search, np.asarray(each.start))) for each in tasks]
        elif one.settings.method == "sampling":
            tasks = [
                replace(one, settings=replace(one.settings, seed=one.settings.seed + i)) for i in range(count)
            ]
        groups = (
            [[i] for i in range(count)] if paper else _distinct([each.screened for each in tasks], search)
        )
        finalists = [group[0] for group in groups] if paper else _finalists(groups, tasks, search)
        rough = {i: _rough_result(each, search) for i, each in enumerate(tasks) if i not in finalists}
    if seconds := one.settings.max_seconds:
        left = max(seconds - (time.monotonic() - began), seconds / 4) / len(finalists)
        tasks = [replace(each, settings=replace(each.settings, max_seconds=left)) for each in tasks]
    finished = run_all([tasks[i] for i in finalists], folders and [folders[i] for i in finalists], **options)
    for i, result in rough.items() if folders else ():
        result.save(folders[i], overwrite=True, fields=False)  # type: ignore[index]
    outcomes: dict[int, Outcome] = {**rough, **dict(zip(finalists, finished, strict=True))}
    results = {i: outcome for i in finalists if isinstance(outcome := outcomes[i], Result)}
    if not results:
        raise next(outcome for outcome in finished if isinstance(outcome, Exception))

    def rank(i: int) -> tuple[bool, float]:
        # By sampling, the paths behind the reported cost must play no part in the choice.
        result = results[i]
        total = (
            min(step.total for step in result.history[-1 if not paper else 0 :])
            if one.settings.method == "sampling"
            else result.cost.total
        )
        return result.status == "unresolved", math.inf if total is None else total

    best = min(results, key=rank)
    results[best].report["settings"] = as_record(task.settings.named(SOLVE))
    results[best].report["starts"] = as_record(_entries(groups, outcomes, finalists, best))
    return results[best]


def _screened(search: Search, start: Array) -> Candidate | None:
    try:
        return search.descend(start, rtol=SCREENING_RTOL)
    except OverBudget:
        return None


def _distinct(candidates: list[Candidate | None], search: Search) -> list[list[int]]:
    """The starts that reached each optimum, the best first. Each that failed comes last, by itself."""
    groups: list[list[int]] = []
    reached = {i: candidate for i, candidate in enumerate(candidates) if candidate}
    for i in sorted(reached, key=lambda i: reached[i].merit):
        for group in groups:
            mine, theirs = reached[i], reached[group[0]]
            apart = np.sqrt(np.mean(((mine.control - theirs.control) / search.scales.controls) ** 2))
            if apart < _SAME_CONTROL and mine.merit - theirs.merit < _SAME_COST * search.scales.of_cost(
                theirs.total, theirs.terminal
            ):
                group.append(i)
                break
        else:
            groups.append([i])
    return groups + [[i] for i in range(len(candidates)) if i not in reached]


def _finalists(groups: list[list[int]], tasks: list[Task], search: Search) -> list[int]:
    leader, *others = (group[0] for group in groups[:_MOST_FINALISTS])
    if (best := tasks[leader].screened) is None:
        return [leader]
    within = best.merit + _SAME_COST * search.scales.of_cost(best.total, best.terminal)
    return [leader, *(i for i in others if (other := tasks[i].screened) and other.merit < within)]


def _rough_result(task: Task, search: Search) -> Result:
    """A start that went no further than its screening, scored on fresh paths. It can be resumed."""
    start, rough = np.asarray(task.start), task.screened
    control, explorer = rough.control if rough else start, search.explorer
    iterates = [Iterate(Phase.START, start, *explorer.costs(start))]
    iterates += [Iterate(Phase.EXPLORE, control, rough.total, rough.terminal)] if rough else []
    report = task.heading() | path_entries(explorer.sampler(control).quantities, explorer.score(control))
    report = entries.failing(
        report | {"history": entries.history(iterates)}, "this start was only screened; resume it to go on"
    )
    return Result.of(report, task.problem, control, search=replace(search.state, iterates=iterates))


def _entries(
    groups: list[list[int]], outcomes: dict[int, Outcome], finalists: list[int], best: int
) -> dict[str, Any]:
    """Each start has the cost of the optimum that it reached."""
    optima, of_start = list[dict[str, Any]](), dict[int, dict[str, Any]]()
    for group in groups:
        outcome = outcomes[group[0]]
        cost = outcome.cost if isinstance(outcome, Result) else {}
        status = (
            f"failed: {outcome}"
            if isinstance(outcome, Exception)
            else outcome.status
            if group[0] in finalists
            else _SCREENED
        )
        optima.append(
            {
                "total": cost.get("total"),
                "error": cost.get("error"),
                "status": status,
                "starts": sorted(group),
            }
        )
        of_start |= dict.fromkeys(group, optima[-1])
    known = sorted(
        (optimum for optimum in optima if optimum["total"] is not None), key=lambda optimum: optimum["total"]
    )
    each = [of_start[i] for i in sorted(of_start)]
    lists = {"totals": "total", "errors": "error", "statuses": "status"}
    spread = known[-1]["total"] - known[0]["total"] if known else None
    return {name: [start[key] for start in each] for name, key in lists.items()} | {
        "best": best,
        "spread": spread,
        "optima": known,
    }
