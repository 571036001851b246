"""A report as data that JSON can hold, and the types of its parts. docs/commands.md describes each key."""

import enum
import math
from typing import TYPE_CHECKING, Any

import numpy as np

Report = dict[str, Any]


class Record(dict[str, Any]):
    """A dict whose keys also read as attributes, so that Python and JSON use the same names."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no {name!r} here, only: {', '.join(self)}")
        return self[name]

    def __dir__(self) -> list[str]:
        return list(self)


class Rows(list[Record]):
    """Records that are plain data already. A hundred thousand would be slow to go through again."""


def as_record(value: Any) -> Any:
    """Return plain data that JSON can hold. A number that is not finite is not known, and becomes None."""
    if isinstance(value, Rows):
        return value
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, dict):
        return Record({key: as_record(item) for key, item in value.items()})
    if isinstance(value, np.ndarray | np.generic):
        return as_record(value.tolist())
    if isinstance(value, list | tuple):
        return [as_record(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


if TYPE_CHECKING:
    from typing import Generic, TypeVar

    Entry = TypeVar("Entry")

    class ByName(dict[str, Entry], Generic[Entry]):
        def __getattr__(self, name: str) -> Entry: ...

    class Cost(Report):
        total: float
        terminal: float
        running: float
        error: float

    class Estimate(Report):
        value: float
        error: float

    class AtTime(Estimate):
        time: float

    class Observed(Estimate):
        over_time: list[AtTime]

    class Absorbed(Estimate):
        density: list[AtTime]
        first_passage: Record

    class Constrained(Estimate):
        relation: str
        bound: float
        multiplier: float | None
        active: bool
        met: bool

    class AtPoint(Report):
        time: float
        point: ByName[float]
        density: Estimate
        cost_to_go: Estimate
        gradient: ByName[Estimate]

    class Iteration(Report):
        iteration: int
        phase: str
        total: float
        terminal: float

    class Keys:
        """Of a report. In an unresolved one, a number that is not known is None."""

        status: str
        message: str
        notes: list[str]
        source: str
        cost: Cost
        observed: ByName[Observed]
        absorbed: ByName[ByName[Absorbed]]
        lifetime: Estimate
        constraints: ByName[Constrained]
        at: list[AtPoint]
        dominant_error: Record
        mass_defect: float
        negative_mass: float
        grid: ByName[Record]
        work: Record
        densities: Record
        labels: ByName[str]
        history: list[Iteration]
        optimality: float
        optimality_gap: float
        deviation_gain: Estimate
        free: ByName[float]
        on_bound: ByName[str]
        stopping: ByName[list[Record]]
        starts: Record
        unfinished: Record
        sampled: Record
        z: float
        command: str
        title: str
        horizon: float
        controls: list[str]
        parameters: ByName[float]
        settings: Record
        format: int
        version: str

else:

    class Keys:
        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name == "report":
                raise AttributeError(name)
            return getattr(self.report, name)
