"""The settings as keywords that an editor, a type checker and `help` can see."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from fpsolver.settings import MEANINGS, Settings

Function = TypeVar("Function", bound=Callable[..., Any])


class _Limits(TypedDict, total=False):
    max_work: float
    max_memory: float


class _SchemeName(TypedDict, total=False):
    rtol: float
    grid: int | str | Sequence[int] | None
    scheme: Literal["high-order", "positive"]


class DiscretiseSettings(_SchemeName, total=False):
    max_memory: float


class GridSettings(_SchemeName, _Limits, total=False):
    atol: float


class StepSettings(_Limits, total=False):
    seed: int
    steps: int | None
    integrator: Literal["heun", "euler"]


class TraceSettings(StepSettings, total=False):
    paths: int


class SimulateSettings(TraceSettings, total=False):
    times: float | str | Iterable[float] | None
    max_seconds: float | None


class CrosscheckSettings(GridSettings, SimulateSettings, total=False):
    pass


class EvaluateSettings(CrosscheckSettings, total=False):
    stationary: bool
    method: Literal["grid", "sampling"]


class SolveSettings(CrosscheckSettings, total=False):
    method: Literal["grid", "sampling"]
    feedback: bool
    game: bool
    stationary: bool
    iterations: int | None
    update: Literal["damped", "literal"]
    starts: int | None
    particles: int
    adjoint_paths: int
    damping: float | None
    fresh_particles: bool
    common_noise: bool


def taking(names: tuple[str, ...]) -> Callable[[Function], Function]:
    """Return a decorator that puts these settings into a function's signature and its docstring."""

    def documented(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(Settings, name))
            for name in names
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", "", *(f"{name}: {MEANINGS[name]}" for name in names)]
        )
        return function

    return documented
