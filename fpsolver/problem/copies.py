"""The independent-copies construction, which makes a cost of several samples linear in the law."""

import inspect
from typing import Any

from fpsolver.errors import InputError, require_count
from fpsolver.expressions.functions import CALLABLE
from fpsolver.problem.parser import NAME
from fpsolver.problem.problem import Problem, system_of
from fpsolver.settings import GRID_STATES


def independent_copies(problem: Problem, terminal: Any, *, copies: int = 2, observe: Any = None) -> Problem:
    """Independent copies of the state under one control, with a new terminal cost on all of them.

    A state x becomes x_1, x_2, ...; so `terminal="abs(x_1 - x_2)"` is the mean distance between two
    samples. The running cost and the targets are those of the first copy, which by symmetry stands for any.
    """
    require_count("copies", copies, 2)
    given = problem.definition
    if copies * len(problem.states) > GRID_STATES:
        raise InputError(
            f"{copies} copies of {len(problem.states)} states are over the limit of {GRID_STATES} states; "
            "write the cost with E, var and cov, which need no copies"
        )
    sampled = any(isinstance(value, dict) for value in given.get("targets", {}).values())
    system = system_of(problem)
    if (
        system.exits
        or system.coupling
        or system.kernels
        or sampled
        or {"initial_samples", "constraints"} & given.keys()
    ):
        raise InputError(
            "independent copies are not supported with absorbing walls, killing, coupling, "
            "constraints or samples; write the cost with E, var and cov, and a partner as x'"
        )
    private = {*given["states"], *given.get("define", {})}
    result = {**given, "states": {}, "define": {}, "observe": observe or {}}
    for copy in range(1, copies + 1):
        for name, entries in given["states"].items():
            entries = _renamed(entries, private, copy)
            if isinstance(row := entries.get("noise"), list):
                entries["noise"] = [0] * len(row) * (copy - 1) + row + [0] * len(row) * (copies - copy)
            result["states"][f"{name}_{copy}"] = entries
        for name, value in given.get("define", {}).items():
            result["define"][f"{name}_{copy}"] = _renamed(value, private, copy)
        if "initial_density" in given:
            result["define"][f"initial_density_{copy}"] = _renamed(given["initial_density"], private, copy)
            result["initial_density"] = "*".join(f"initial_density_{i + 1}" for i in range(copy))
    if "targets" in given:
        result["targets"] = {name: _renamed(value, private, 1) for name, value in given["targets"].items()}
    running = _renamed(given.get("cost", {}).get("running", 0), private, 1)
    return Problem(**result | {"cost": {"terminal": terminal, "running": running}})


def _renamed(value: Any, private: set[str], copy: int) -> Any:
    def rename(name: str) -> str:
        return f"{name}_{copy}" if name in private else name

    def rename_match(match: Any) -> str:
        is_call = match[0] in CALLABLE and value[match.end() :].lstrip().startswith("(")
        in_number = value[: match.start()][-1:] in tuple("0123456789.")
        return str(match[0]) if is_call or in_number else rename(match[0])

    if isinstance(value, dict):
        return {
            key: item if key in ("boundary", "label", "unit") else _renamed(item, private, copy)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_renamed(item, private, copy) for item in value]
    if isinstance(value, str):
        return NAME.sub(rename_match, value)
    if not callable(value):
        return value

    def call(*arguments: Any) -> Any:
        return value(*arguments)

    signature = inspect.signature(value)
    renamed = [p.replace(name=rename(p.name)) for p in signature.parameters.values()]
    call.__signature__ = signature.replace(parameters=renamed)  # type: ignore[attr-defined]
    return call
