"""The `Problem`: a controlled diffusion and its cost, as a user writes them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import sympy
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.courses import with_marks
from fpsolver.core.laws import Samples
from fpsolver.core.probes import Statistic
from fpsolver.core.readings import Limit, Reading, When
from fpsolver.core.sampled_targets import SampledTarget
from fpsolver.core.system import System
from fpsolver.errors import InputError, shown, suggestion
from fpsolver.expressions.functions import TIME
from fpsolver.problem import schema
from fpsolver.problem.coupling import Chooser
from fpsolver.problem.freedom import free_parameters, freed, off_zero
from fpsolver.problem.lowering import lowered, with_live_parameters
from fpsolver.problem.schema import Entries
from fpsolver.problem.scope import as_written
from fpsolver.problem.tables import with_rows
from fpsolver.text.decoding import plain


class Problem:
    """dX = drift dt + noise dW on [0, horizon], with cost terminal(law of X_T) + integral of E running dt.

    The keywords are the keys of a problem file, a table being a dict:

        Problem(
            horizon=1,
            states={"x": {"drift": "u", "noise": 1, "initial": "normal(1, 0.2)"}},
            controls={"names": ["u"], "intervals": 20},
            cost={"terminal": "x^2", "running": "u^2"},
        )

    An expression may be a number, text, a SymPy expression, or a NumPy callable whose arguments are named
    after states, controls, parameters or `t`. `drift` holds the Ito drift, whatever the calculus.
    """

    def __init__(self, /, **keys: Any) -> None:
        definition = with_rows(as_written(keys))
        self._define(definition, *lowered(definition))

    def _define(self, definition: dict[str, Any], system: System, parameters: dict[str, float]) -> None:
        self.definition: dict[str, Any] = definition
        self.parameters = parameters
        self._system = system
        self._under_feedback: dict[Chooser, System] = {}
        self.free = free_parameters(definition)
        self.title = str(self.definition.get("title", ""))
        self.labels = {name: _label(name, entries) for name, entries in self.definition["states"].items()}
        self.horizon = math.inf if system.endless else system.horizon
        self.discount = system.discount
        self.states = self._system.states
        self.symbols = self._system.symbols
        self.controls = self._system.controls
        self.variables = (TIME, *self.symbols, *system.steering)
        self.initial = self._system.initial
        if isinstance(self.initial, Samples):
            self.definition["initial_samples"] = self.initial.points.T
        for target in (target for target in system.targets if isinstance(target, SampledTarget)):
            columns = dict(zip(map(str, target.symbols), target.points, strict=True))
            self.definition["targets"][target.name]["samples"] = columns

    @property
    def source(self) -> str:
        """The file that it came from, which its error messages name."""
        return self._system.origin.file

    @source.setter
    def source(self, file: str) -> None:
        self._system = replace(self._system, origin=self._system.origin._replace(file=file))

    @property
    def drift(self) -> tuple[Expr, ...]:
        return tuple(map(self._system.bound, self._system.drift))

    @property
    def noise(self) -> sympy.Matrix:
        """The matrix sigma, with a row for each state and a column for each Wiener process."""
        return sympy.Matrix(self._system.diffusion.rewritten(self._system.bound).noise)

    @property
    def diffusion(self) -> sympy.Matrix:
        """The matrix D = sigma sigma^T / 2."""
        return self.noise * self.noise.T / 2

    @property
    def killing(self) -> Expr:
        return self._system.bound(self._system.exit_rate)

    @property
    def running(self) -> tuple[Expr, Expr]:
        """The running cost: its terms without a state, and those that are averaged over the law."""
        running = self._system.readings.running
        return self._system.bound(running.effort), self._system.bound(running.alive)

    @property
    def terminal(self) -> Statistic:
        return self._system.readings.terminal

    @property
    def observed(self) -> dict[str, Statistic]:
        return {reading.path[1]: reading.statistic for reading in self._under("observed")}

    @property
    def constraints(self) -> dict[str, Limit]:
        return {reading.path[1]: reading.limit for reading in self._under("constraints") if reading.limit}

    def _under(self, key: str) -> list[Reading]:
        return [each for each in self._system.readings if each.path[0] == key and each.when is When.HORIZON]

    def with_parameters(self, /, **parameters: Any) -> "Problem":
        """Return the same problem with some of its `[parameters]` changed."""
        definition = as_written(overridden(self.definition, parameters))
        lowering = with_live_parameters(self._system, self.parameters, definition) or lowered(definition)
        changed = Problem.__new__(Problem)
        changed._define(definition, *lowering)
        changed.source = self.source
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Problem, **self.definition), (), (None, {"source": self.source})

    def __repr__(self) -> str:
        states = ", ".join(state.name for state in self.states)
        controls = ", ".join(self.controls.names) or "none"
        return f"Problem({self.title!r}; states {states}; controls {controls}; horizon {self.horizon:g})"


def system_of(problem: Problem) -> System:
    """Return what a problem was lowered into. It is no attribute, because it is no part of the public API."""
    return problem._system.discounted


def searched_system_of(problem: Problem) -> System:
    """Return the system that a search sees. Its vector is the control, and then the free parameters."""
    return (
        freed(problem.definition, problem.free, problem._system)
        if problem.free
        else with_marks(system_of(problem))
    )


def with_chosen(problem: Problem, values: Array) -> Problem:
    """Return a problem with some values of its free parameters. A zero that makes none is moved a little."""
    chosen = dict(zip(problem.free, values.tolist(), strict=True))
    if all(problem.parameters[name] == value for name, value in chosen.items()):
        return problem
    try:
        return problem.with_parameters(**chosen)
    except InputError:
        return problem.with_parameters(**off_zero(problem.free, chosen))


def undiscounted_system_of(problem: Problem, chooser: Chooser = Chooser.CLOCK) -> System:
    """Return the system with its discount apart, so that costs that do not depend on t still do not."""
    system = problem._system
    if chooser is Chooser.CLOCK:
        return system
    if chooser not in problem._under_feedback:
        with warnings.catch_warnings(action="ignore"):
            problem._under_feedback[chooser] = lowered(problem.definition, chooser=chooser)[0]
    return replace(problem._under_feedback[chooser], origin=system.origin)


def overridden(definition: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    known = as_written(schema.table("parameters", definition.get("parameters", {})))
    for name, value in parameters.items():
        if plain(name) not in known:
            remedy = suggestion(name, known)
            if name in (*schema.TOP_KEYS, *schema.CONTROL_KEYS):
                remedy = f'add one under [parameters], say N, and write {name} = "N"'
            raise InputError(f"cannot set {name} = {shown(value)}: no such parameter; {remedy}")
    return {**definition, "parameters": known | as_written(parameters)} if parameters else dict(definition)


def _label(name: str, entries: Entries) -> str:
    """Return what the axis of a state is called in a picture."""
    label = str(entries.get("label", name))
    return f"{label} ({entries['unit']})" if entries.get("unit") else label
