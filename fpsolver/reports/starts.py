"""The entry of a report on several starts."""

import math
from collections.abc import Mapping

from fpsolver.control.contest import Standing
from fpsolver.reports.records import Report
from fpsolver.status import Status

HURRIED = "max_seconds ended the comparison of the starts early; resume with more, and another may win"
_NOT_RUN = Standing(None, None, Status.NOT_RUN)


def starts_entry(count: int, groups: list[list[int]], standings: Mapping[int, Standing], best: int) -> Report:
    """Give each start the standing of the first in its group, or its own if it reached no optimum."""
    heads = {i: group[0] for group in groups for i in group}
    each = [standings.get(heads.get(i, i), _NOT_RUN) for i in range(count)]
    totals = {
        head: total for head, *_ in groups if (total := each[head].total) is not None and math.isfinite(total)
    }
    known = [each[group[0]]._asdict() | {"starts": sorted(group)} for group in groups if group[0] in totals]
    return {
        "totals": [start.total for start in each],
        "errors": [start.error for start in each],
        "statuses": [start.status for start in each],
        "best": best,
        "spread": max(totals.values()) - min(totals.values()) if totals else None,
        "optima": sorted(known, key=lambda optimum: (best not in optimum["starts"], optimum["total"])),
    }
