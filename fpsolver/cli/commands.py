"""What each command does. The numerics load only once the input has been read, so a refusal is quick."""

import itertools
import json
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import fpsolver
from fpsolver.errors import InputError, shown
from fpsolver.files.examples import example_path
from fpsolver.settings import Settings, require_within_horizon
from fpsolver.status import Status

DONE, UNRESOLVED = 0, 3


def _assignments(flag: str, texts: list[str], example: str) -> dict[str, str]:
    from fpsolver.text.decoding import plain

    assigned: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in plain(text).partition("="))
        if not (name and value):
            raise InputError(f"{flag} {shown(text)} cannot be read; write it like {flag} {example}")
        if assigned.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {shown(name)} twice; keep one, like {flag} {example}")
    return assigned


def _value(text: str) -> Any:
    """Return the number that a text is, or else the text itself, for the expression parser."""
    if not re.fullmatch(r"[-+]?([0-9]{1,15}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?", text):
        return text
    return int(text) if text.lstrip("+-").isdecimal() else float(text)


def _inputs(given: Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the problem, and the keywords that all the computations share."""
    settings = {name: value for name, value in vars(given).items() if name in given.setting_names}
    checked = Settings(**settings)
    changes = {name: _value(text) for name, text in _assignments("--set", given.set, "alpha=0.25").items()}
    problem = fpsolver.load(given.problem, **changes)
    checked.require_grid_fits([state.name for state in problem.states])
    control = given.control and fpsolver.load_control(given.control, problem)
    require_within_horizon(checked.times, problem.horizon)
    return problem, {"control": control, "progress": not given.quiet, **settings}


def printed(given: Namespace, result: Any, folder: object) -> int:
    if given.json:
        print(json.dumps(result.report, indent=2, allow_nan=False))
    else:
        print(result)
    if folder and not (given.json and given.quiet):
        print(
            f"saved in {folder}" if given.json else f"\nsaved in {folder}",
            file=sys.stderr if given.json else None,
        )
    return UNRESOLVED if result.status == Status.UNRESOLVED else DONE


@contextmanager
def _run_folder(given: Namespace) -> Iterator[str]:
    """Return the first of NAME-run, NAME-run-2, ... that is free; to resume or overwrite, the last that
    is not."""
    from fpsolver.files.folders import remove_if_empty, require_writable

    stem = f"{Path(given.problem).stem}-run"
    names = itertools.chain([stem], (f"{stem}-{count}" for count in itertools.count(2)))
    if given.out or given.resume or given.overwrite:
        yield given.out or [stem, *itertools.takewhile(os.path.lexists, names)][-1]
        return
    require_writable(Path())
    for name in names:
        with suppress(FileExistsError):
            os.mkdir(name)  # Of two commands that start together, only one can make it.
            break
    try:
        yield name
    finally:
        remove_if_empty(Path(name))


def _saving() -> AbstractContextManager[None]:
    from fpsolver.jobs.drawing import drawing_aside

    return drawing_aside()


def solve(given: Namespace) -> int:
    problem, keywords = _inputs(given)
    keywords |= {name: getattr(given, name) for name in ("resume", "overwrite", "workers", "scheduler")}
    with _run_folder(given) as folder, _saving():
        return printed(given, fpsolver.solve(problem, out=folder, **keywords), folder)


def evaluate(given: Namespace) -> int:
    problem, keywords = _inputs(given)
    keywords |= {"at": given.at} if given.command == "evaluate" else {}
    if not given.out:
        return printed(given, getattr(fpsolver, given.command)(problem, **keywords), None)
    from fpsolver.files import runs
    from fpsolver.jobs.result import write_run

    folder = Path(os.path.expanduser(given.out))
    deadline = Settings(max_seconds=keywords.get("max_seconds")).budget().deadline
    with _saving(), runs.claimed(folder, given.overwrite):
        result = getattr(fpsolver, given.command)(problem, **keywords)
        write_run(result, folder, fields=True, deadline=deadline)
    return printed(given, result, folder)


crosscheck = evaluate


def sweep(given: Namespace) -> int:
    lists = _assignments("--vary", given.vary, "alpha=0.02,0.25,1")
    for name in lists.keys() & _assignments("--set", given.set, "alpha=0.25"):
        raise InputError(f"{shown(name)} is given by both --set and --vary; keep one")
    # A comma inside brackets belongs to an expression.
    vary = {
        name: [_value(v.strip()) for v in re.split(r",(?![^(]*\))", text)] for name, text in lists.items()
    }
    problem, keywords = _inputs(given)
    keywords |= {name: getattr(given, name) for name in ("overwrite", "workers", "scheduler")}
    folder = given.out or f"{Path(given.problem).stem}-sweep"
    return printed(given, fpsolver.sweep(problem, vary, out=folder, **keywords), folder)


def plot(given: Namespace) -> int:
    result = fpsolver.load_run(given.run)
    from fpsolver import plots

    paths = plots.save_all(
        result,
        Path(os.path.expanduser(given.out or given.run)),
        animated=not given.no_animation,
        overwrite=given.overwrite,
    )
    print(
        json.dumps({"pictures": list(map(str, paths))}, indent=2)
        if given.json
        else "\n".join(map(str, paths))
    )
    return DONE


def examples(given: Namespace) -> int:
    titles = fpsolver.examples()
    if given.name:
        print(example_path(given.name).read_text(encoding="utf-8"), end="")
    elif given.json:
        print(json.dumps(titles, indent=2))
    else:
        print("\n".join(f"{name:{max(map(len, titles))}}  {title}" for name, title in titles.items()))
    return DONE
