"""What a problem means that its author may not have meant."""

import numpy as np

from fpsolver.model.problem import Problem


def notes(problem: Problem, feedback: bool) -> list[str]:
    """Under feedback a control depends on the states, so a term that holds one ends with the mass."""
    if not problem.loses_mass:
        return []
    steering = problem.controls.symbols if feedback else ()
    in_full = [
        key
        for key, integrand in problem.integrands.items()
        if integrand.effort.as_independent(*steering, as_Add=True)[0] != 0
    ]
    if not problem.terminal.features and problem.terminal.value(np.empty(0)):
        in_full.append("cost.terminal")
    return [
        f"{key} has a term with no state, which is paid in full, even for mass that is lost; "
        "to pay it only while alive, as a discount would, put it inside E(...)"
        for key in in_full
    ]
