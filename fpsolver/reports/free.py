"""What a report says of the parameters that a search has chosen."""

from fpsolver.core.states import SIDES
from fpsolver.errors import InputError
from fpsolver.problem.problem import Problem
from fpsolver.reports.records import Report

# A value is on a bound that it is this near to. One of zero may have been moved by next to nothing.
_ON_BOUND = 1e-29
# A search that values without a meaning have stopped is within this share of them.
_NEAR = 1e-2


def free_entries(problem: Problem) -> Report:
    """Return the value of each free parameter, and the bound that each has ended on, if any."""
    chosen = {name: problem.parameters[name] for name in problem.free}
    sides = {
        name: side
        for name, bounds in problem.free.items()
        for side, bound in zip(SIDES, bounds, strict=True)
        if abs(chosen[name] - bound) <= _ON_BOUND
    }
    notes = [
        f"{name} has ended on its {side} bound, {chosen[name]:g}; a better value may lie beyond it"
        for name, side in sides.items()
    ]
    return {"free": chosen, "on_bound": sides, "notes": notes}


def obstacle(problem: Problem) -> str:
    """Return why a free parameter can go no further within its bounds, if there is a reason."""
    for name, (lower, upper) in problem.free.items():
        for factor in (1 - _NEAR, 1 + _NEAR):
            value = min(max(factor * problem.parameters[name], lower), upper)
            try:
                problem.with_parameters(**{name: value})
            except InputError as refusal:
                return f"{name} = {value:.4g} makes no problem, so bound it, or mend this: {refusal}"
    return ""
