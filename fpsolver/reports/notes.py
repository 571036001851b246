"""What a problem means that its author may not have meant."""

import numpy as np

from fpsolver.core.closed_loop import closed_loop
from fpsolver.core.system import System


def notes(system: System, feedback: bool) -> list[str]:
    """Return a note on each cost that lost mass goes on paying.

    Under feedback a control depends on the states, so a term that holds one ends with the mass.
    """
    if not system.loses_mass:
        return []
    integrands = (closed_loop(system) if feedback else system).readings.integrands
    in_full = [each.key for each in integrands if system.bound(each.effort) != 0]
    terminal = system.readings.terminal
    if not terminal.probes and terminal.value(np.empty(0)):
        in_full.append("cost.terminal")
    return [
        f"{key} has a term with no state, which is paid in full, even for mass that is lost; "
        "to pay it only while alive, as a discount would, put it inside E(...)"
        for key in in_full
    ]
