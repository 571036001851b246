"""Reads and writes problem files."""

import math
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from fpsolver.core.laws import Samples
from fpsolver.core.sampled_targets import SampledTarget
from fpsolver.errors import InputError, shown, suggestion
from fpsolver.files.examples import example_path, examples
from fpsolver.problem.problem import Problem, overridden, system_of
from fpsolver.problem.tables import MAX_TABLES
from fpsolver.problem.targets import MAX_SAMPLED_TARGETS
from fpsolver.text.decoding import plain, read_text
from fpsolver.text.tables import csv_text

MAX_PROBLEM_BYTES = 1_000_000
SAMPLES_FILE = "initial_samples.csv"
TARGET_FILES = tuple(f"target_samples_{k + 1}.csv" for k in range(MAX_SAMPLED_TARGETS))
TABLE_FILES = tuple(f"table_{k + 1}.csv" for k in range(MAX_TABLES))
CALLABLE_MARK = "<Python callable"
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_KEYS = re.compile(r"^(\s*\[?)([\w. ]+)(\]|=)", re.MULTILINE)
# Three digits after the comma could be a group of thousands, unless a zero comes before it.
_DECIMAL_COMMA = re.compile(
    r"^([^=#\n]*=[ \t]*[-+]?(?![1-9]\d{0,2},\d{3}\b)\d+),(?=\d+(?:[eE][-+]?\d+)?[ \t]*(?:#|$))", re.MULTILINE
)


def load(problem: str | os.PathLike[str], /, **parameters: Any) -> Problem:
    """Return a problem from a file, or a shipped one by its name. Keywords change its `[parameters]`."""
    path = _located(problem)
    text = read_text(path, MAX_PROBLEM_BYTES)
    try:
        definition = with_paths(parse_toml(text), path.parent.joinpath)
        loaded = Problem(**overridden(definition, parameters))
    except RecursionError:
        raise InputError(f"{problem}: its brackets are nested too deeply; remove some") from None
    except InputError as error:
        raise InputError(f"{problem}: {error}") from None
    loaded.source = str(problem)
    return loaded


def with_paths(definition: dict[str, Any], located: Callable[[str], Path]) -> dict[str, Any]:
    """Return a definition in which each file of samples or of rows has been `located`, in place."""
    named = [(definition, "initial_samples")]
    for group, key in (("targets", "samples"), ("tables", "file")):
        entries = definition[group].values() if isinstance(definition.get(group), dict) else ()
        named += [(each, key) for each in entries if isinstance(each, dict)]
    for table, key in named:
        if isinstance(table.get(key), str):
            table[key] = str(located(os.path.expanduser(table[key])))
    return definition


def _located(problem: Any) -> Path:
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"the problem {shown(problem)} is no Problem and no file name; give one of those")
    path = Path(os.path.expanduser(problem))
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if problem in examples():
        return example_path(str(problem))
    if os.path.isfile(path / "problem.toml"):
        return path / "problem.toml"
    nearby = [str(other) for other in Path().glob("*.toml") if other.name != "pyproject.toml"]
    hint = suggestion(str(problem), [*nearby, *examples()])
    raise InputError(f"{problem}: there is no such problem file or shipped problem; {hint}")


def parse_toml(text: str) -> dict[str, Any]:
    """TOML, also as a word processor or a keyboard of another language leaves it."""
    try:
        return tomllib.loads(text)
    except ValueError:
        lines = [_repaired(line) for line in text.split("\n")]
    try:
        return tomllib.loads("\n".join(lines))
    except ValueError as error:
        raise InputError(_explained(str(error), lines)) from None


def _repaired(line: str) -> str:
    def quoted(match: re.Match[str]) -> str:
        keys = (key if key.isascii() else f'"{key.strip()}"' for key in match[2].split("."))
        return match[1] + ".".join(keys) + match[3]

    if len(line) > 10_000 or line.startswith("```"):
        return "" if line.startswith("```") else line
    straight = line if '"' in line.partition("#")[0] else line.translate(_STRAIGHT_QUOTES)
    if title := re.match(r"\s*title\s*=\s*(?=[\"'])", straight):
        return "title = " + re.sub(r'\\(?!["\\])', r"\\\\", straight[title.end() :])
    return _DECIMAL_COMMA.sub(r"\1.", _KEYS.sub(quoted, plain(straight)))


def _explained(complaint: str, lines: list[str]) -> str:
    place = re.search(r"\(at line (\d+)", complaint)
    number = int(place[1]) if place else len("\n".join(lines).rstrip().split("\n"))
    line = lines[number - 1].strip()
    cause = complaint.split(" (at ")[0].split(";")[0]
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "overwrite" in cause or "twice" in cause:
        remedy = "it is given twice, so keep one"
    elif re.fullmatch(r"[-+]?[\d.]+(,[\d.]+)+", value):
        remedy = "a comma may mark decimals or group thousands, so write the number like 1234.5"
    elif "\\" in value:
        remedy = "write a path with forward slashes, and an expression without backslashes"
    elif value.startswith("["):
        remedy = 'close the list, and put each name or expression in it in quotes, like [0, "2*pi"]'
    elif equals and value and value[0] not in "\"'{":
        remedy = f'put an expression or a word in quotes, like {key} = "{value[:60]}"'
    else:
        remedy = 'write key = "value" or [table] on each line, and start a comment with #'
    return f"line {number}, {shown(line)}, is not valid TOML ({cause}); {remedy}"


def problem_files(problem: Problem) -> dict[str, str]:
    """Return the text of problem.toml, and of the files that it names. A callable leaves only a mark."""
    definition = dict(problem.definition)
    files = {}
    if isinstance(problem.initial, Samples):
        definition["initial_samples"] = SAMPLES_FILE
        files[SAMPLES_FILE] = csv_text([s.name for s in problem.states], problem.initial.points.T.tolist())
    sampled = [target for target in system_of(problem).targets if isinstance(target, SampledTarget)]
    for file, target in zip(TARGET_FILES, sampled, strict=False):
        own = definition["targets"][target.name] | {"samples": file}
        definition["targets"] = definition["targets"] | {target.name: own}
        files[file] = csv_text([state.name for state in target.states], target.points.T.tolist())
    for file, (name, table) in zip(TABLE_FILES, definition.get("tables", {}).items(), strict=False):
        definition["tables"] = definition["tables"] | {name: table | {"file": file, "x": "x", "y": "y"}}
        files[file] = csv_text("xy", zip(table["x"].tolist(), table["y"].tolist(), strict=True))
    return {"problem.toml": tomli_w.dumps(_as_toml(definition)), **files}


def _as_toml(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_toml(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_toml(item) for item in value]
    if callable(value):
        return f"{CALLABLE_MARK} {getattr(value, '__name__', '')}>"
    if isinstance(value, str | int) or (isinstance(value, float) and not math.isnan(value)):
        return value
    return str(value)
