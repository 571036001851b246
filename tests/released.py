"""A program for the first release, and what it sees of the interface.

To record a release, run this file with that release on the path. It saves under tests/data/releases.
"""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

from problems import steered

import fpsolver as fp
from fpsolver.cli import main

RELEASES = Path(__file__).parent / "data" / "releases"


def _keys(value, path):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _keys(inner, f"{path}.{key}")
    elif isinstance(value, list) and value:
        yield from _keys(value[0], f"{path}[]")


def _help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def interface():
    """Return the names, the arguments and their places, the flags and the report keys."""
    seen = set(fp.__all__)
    for name in fp.__all__:
        if inspect.isfunction(function := getattr(fp, name)):
            for place, each in enumerate(inspect.signature(function).parameters.values()):
                if each.kind is each.POSITIONAL_OR_KEYWORD:
                    seen.add(f"{name}({each.name} at {place})")
                if each.kind is not each.VAR_KEYWORD:
                    seen.add(f"{name}({each.name}=)")
    for command in ("solve", "evaluate", "crosscheck", "sweep", "plot"):
        seen.update(f"{command} {flag}" for flag in re.findall(r"--[a-z][a-z-]+\b(?!-)", _help(command)))
    problem = steered()
    swept = fp.solve(problem, iterations=1)
    for result in (swept, fp.evaluate(problem, swept.control), fp.crosscheck(problem, paths=2000)):
        seen.update(_keys(result.report, result.report["command"]))
    return seen


if __name__ == "__main__":
    folder = RELEASES / fp.__version__
    fp.solve(steered(), iterations=1).save(folder / "run", fields=False)
    (folder / "interface.json").write_text(json.dumps(sorted(interface()), indent=0) + "\n")
