"""Readings that are infinite, and why."""

import functools
import operator
from typing import Any

from fpsolver.core.probes import Distance, within
from fpsolver.core.readings import TOTAL, Layout, Reading, When
from fpsolver.core.system import System
from fpsolver.pde.analyses.divergences import infinity
from fpsolver.reports import entries
from fpsolver.reports.records import Report

INFINITE = {"value": None, "error": None, "infinite": True}


def with_infinities(report: Report, system: System, layout: Layout, infinite: set[int]) -> Report:
    """Say which readings are infinite, and why if a distance is. A cost that is has not been resolved."""
    causes: dict[Distance, Reading] = {}
    for reading, places in layout.places.items():
        for k in (k for k, place in enumerate(places.tolist()) if place in infinite and not reading.whole):
            causes |= {
                each: reading for each in within(reading.statistic.probes) if isinstance(each, Distance)
            }
            if reading.path[0] == "cost":
                report["cost"] |= {reading.path[1]: None, "error": None, "infinite": True}
                continue
            entry: Any = functools.reduce(operator.getitem, reading.path, report)
            (entry[k] if reading.when is When.ASKED else entry).update(INFINITE)
            if reading.limit:
                entry.update(met=reading.limit.relation == ">=", active=False)
    message = "; ".join(filter(None, (infinity(system, each) for each in causes)))
    message = message or "a target is zero where the law has mass, so its kl is infinite" * bool(causes)
    return (entries.failing if TOTAL in infinite else entries.with_message)(report, message)
