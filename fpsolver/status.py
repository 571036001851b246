"""How a computation ended: the `Status` that a report shows, and the `Stop` that ended a loop."""

import enum


class Status(enum.StrEnum):
    """The `status` of a result, of a case in a sweep, or of a start. docs/commands.md explains each."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    UNRESOLVED = "unresolved"
    FAILED = "failed"
    SCREENED = "screened"
    NOT_RUN = "not run"


class Stop(enum.Enum):
    """Why a refinement or a minimisation ended. Each value is the clause that tells a user so."""

    CONVERGED = "the tolerance is met"
    INTERRUPT = "the run was interrupted"

    WORK = "it needs more work than max_work"
    MEMORY = "it needs more memory than max_memory"
    SECONDS = "it needs more time than max_seconds"
    OVERFLOW = "its coefficients overflow"

    FIXED_GRID = "the grid is fixed"
    FLOOR = "no grid removes that error"
    ROUNDS = "the error did not fall as the box and the grid grew"
    CONTRADICTED = "paths contradict the grid, although its levels agree"
    PATHS_ARE_CHEAPER = "paths are cheaper"
    INFINITE = (
        "the total cost is infinite, or too large to resolve: it keeps growing with time or with the box; "
        "raise the discount, shorten the horizon, or give the states a range"
    )
    BOTTOMLESS = (
        "the cost has no lower bound: it keeps falling with time or with the box; "
        "raise the discount, shorten the horizon, or give the controls bounds"
    )

    BLOW_UP = "the population blows up: its coupling has no solution any more"
    OSCILLATING = "the law keeps oscillating, and has no limit"
    UNSETTLED = "the law keeps moving, or nears its limit too slowly"
    UNSTABLE = "the law rests in a state that is unstable, and the least disturbance takes it to another"

    STEPS = "the minimisation has taken all of its steps"
    STALLED = "no step lowers the cost, though its gradient says that one should"
    UNTRUSTED = "the steps lead to controls that this grid was not made for"
    RUNAWAY = (
        "the cost has no lower bound, or no least value: it keeps falling as the control grows unbounded; "
        "give the controls bounds, or a cost"
    )
    INFEASIBLE = (
        "no control was found that meets the constraints; relax them, widen the bounds, or give more starts"
    )

    @property
    def is_limit(self) -> bool:
        """Whether a larger `max_work`, `max_memory` or `max_seconds` would let the computation go on."""
        return self in (Stop.WORK, Stop.MEMORY, Stop.SECONDS)

    @property
    def at_minimum(self) -> bool:
        """Whether a minimisation went as far as its model of the cost allows."""
        return self in (Stop.CONVERGED, Stop.STALLED)
