"""How much memory, work and time a computation may take."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from fpsolver.errors import InputError, OverBudget
from fpsolver.status import Stop

# An answer is worth a fraction of a second past the deadline, which is about this much work.
_MOST_OVERTIME = 3e8
# A quick machine does this much work in a second. It foretells the time of a step that cannot be stopped.
_WORK_PER_SECOND = 4e9


def out_of_time() -> OverBudget:
    return OverBudget(Stop.SECONDS.value, Stop.SECONDS)


@contextmanager
def refusing(subject: str) -> Iterator[None]:
    """Turn a limit into a refusal, where there is no best so far to return."""
    try:
        yield
    except OverBudget as limit:
        raise InputError(f"{subject}: {limit}; ask for less, or raise that limit") from None


@dataclass
class Budget:
    """Limits on a computation, and what it has `spent`.

    `work` counts stencil applications at a node, so only a `deadline` makes a result depend on the machine.
    """

    work: float = math.inf
    memory: float = math.inf
    deadline: float = math.inf
    spent: float = 0.0
    overtime: float = 0.0

    @property
    def left(self) -> float:
        return self.work - self.spent

    @property
    def late(self) -> bool:
        return time.monotonic() > self.deadline

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def work_by_deadline(self) -> float:
        return _WORK_PER_SECOND * self.seconds_left

    def within(self, seconds: float) -> "Budget":
        """Return a budget that ends so many seconds from now, at the latest."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def require(self, work: float) -> None:
        """Raise `OverBudget` if the deadline has passed, or if so much more work would be too much."""
        if self.late:
            raise out_of_time()
        if not self.spent + work <= self.work:
            raise OverBudget(f"it needs more work than max_work = {self.work:.3g}")

    def allow_overtime(self, work: float) -> None:
        """Let a little work pass the deadline, and no more."""
        if self.late:
            self.overtime += work
            if self.overtime > _MOST_OVERTIME:
                raise out_of_time()

    def require_time_for(self, work: float) -> None:
        """Refuse to begin what cannot be stopped, and would end well past the deadline."""
        if work > self.work_by_deadline + _MOST_OVERTIME:
            raise out_of_time()

    def leaving_time_for(self, work: float) -> "Budget":
        return self.within(self.seconds_left - work / _WORK_PER_SECOND)

    def spend(self, work: float) -> None:
        self.require(work)
        self.spent += work

    @contextmanager
    def at_most(self, work: float) -> Iterator[None]:
        """Allow only so much more work within the block, for a trial that may not be worth finishing."""
        whole = self.work
        self.work = min(self.work, self.spent + work)
        try:
            yield
        finally:
            self.work = whole

    @contextmanager
    def until(self, seconds: float) -> Iterator[None]:
        """Allow only so many more seconds within the block, and keep the rest for what follows."""
        whole = self.deadline
        self.deadline = self.within(seconds).deadline
        try:
            yield
        finally:
            self.deadline = whole

    def hold(self, numbers: float) -> None:
        """Raise `OverBudget` if so many floats would not fit the memory. Nothing is reserved."""
        if 8 * numbers > self.memory:
            raise OverBudget(
                f"it needs {8e-9 * numbers:.3g} GB, more than max_memory = {self.memory / 1e9:.3g}",
                Stop.MEMORY,
            )
