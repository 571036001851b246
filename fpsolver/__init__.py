"""Fokker-Planck reference solutions and minimum-dispersion control. docs/python.md describes each name."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "Control": "core.controls",
    "Discretisation": "api.discretisation",
    "Fields": "pde.fields",
    "InputError": "errors",
    "Policy": "core.policy",
    "Problem": "problem.problem",
    "Result": "jobs.result",
    "UnresolvedWarning": "errors",
    "crosscheck": "api.evaluation",
    "discretise": "api.discretisation",
    "evaluate": "api.evaluation",
    "examples": "files.examples",
    "feynman_kac": "api.paths",
    "increment": "api.increments",
    "independent_copies": "problem.copies",
    "load": "files.problems",
    "load_control": "files.controls",
    "load_run": "jobs.result",
    "parallel_map": "batches.workers",
    "sample_paths": "api.paths",
    "simulate": "api.paths",
    "solve": "api.solving",
    "sweep": "api.sweeps",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from fpsolver.api.discretisation import Discretisation as Discretisation
    from fpsolver.api.discretisation import discretise as discretise
    from fpsolver.api.evaluation import crosscheck as crosscheck
    from fpsolver.api.evaluation import evaluate as evaluate
    from fpsolver.api.increments import increment as increment
    from fpsolver.api.paths import feynman_kac as feynman_kac
    from fpsolver.api.paths import sample_paths as sample_paths
    from fpsolver.api.paths import simulate as simulate
    from fpsolver.api.solving import solve as solve
    from fpsolver.api.sweeps import sweep as sweep
    from fpsolver.batches.workers import parallel_map as parallel_map
    from fpsolver.core.controls import Control as Control
    from fpsolver.core.policy import Policy as Policy
    from fpsolver.errors import InputError as InputError
    from fpsolver.errors import UnresolvedWarning as UnresolvedWarning
    from fpsolver.files.controls import load_control as load_control
    from fpsolver.files.examples import examples as examples
    from fpsolver.files.problems import load as load
    from fpsolver.jobs.result import Result as Result
    from fpsolver.jobs.result import load_run as load_run
    from fpsolver.pde.fields import Fields as Fields
    from fpsolver.problem.copies import independent_copies as independent_copies
    from fpsolver.problem.problem import Problem as Problem


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fpsolver' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fpsolver.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
