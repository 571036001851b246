"""A report as text for people."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from fpsolver.errors import printable
from fpsolver.reports.curves import curves
from fpsolver.reports.points import point_estimates
from fpsolver.status import Status

_MOST_ROWS = 21
# A double has no more.
_MOST_DIGITS = 17


def with_error(value: float | None, error: float | None) -> str:
    """Return the value down to the error's second digit. The error is rounded up, to cover that rounding
    too."""
    if value is None:
        return "unknown"
    if math.isinf(value):
        return "infinite"
    if not error or not math.isfinite(error + value):
        return f"{value:.10g}" if error == 0 else f"{value:.4g} +- unknown"
    unit = 10.0 ** (math.floor(math.log10(max(error, 1e-300))) - 1)
    units = math.ceil(error / unit + 0.5)
    return f"{_down_to(value, unit)} +- {(units if units <= 100 else 110) * unit:.1e}"


def _down_to(value: float, unit: float) -> str:
    """Return the digits down to a power of ten, zeros included. A value under it has one digit."""
    place = round(math.log10(unit))
    if not value:
        return "0"
    # The exponent is that of the rounded value, for 0.99996 has one more digit as 1.000.
    leading = Decimal(repr(round(float(value), -place) or float(value))).adjusted()
    digits = min(max(leading - place + 1, 1), _MOST_DIGITS)
    return re.sub(r"\.(?=e|$)", "", f"{value:#.{digits}g}")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(len(row[i]) for row in rows if i < len(row) - 1 or not i) for i in range(len(rows[0]) - 1)]
    return [
        "  ".join(cell.ljust(w) for cell, w in zip(row, [*widths, 0], strict=False)).rstrip() for row in rows
    ]


def _quantities(report: dict[str, Any], cost: dict[str, Any]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield the label, the value and the entry of each reading."""

    def value(entry: dict[str, Any], key: str = "value") -> Any:
        return math.inf if entry.get("infinite") else entry[key]

    yield "total cost", value(cost, "total"), cost
    for name, entry in report["observed"].items():
        yield printable(name), value(entry), entry
    for state, walls in report["absorbed"].items():
        for side, entry in walls.items():
            yield f"absorbed, {side} {state}", entry["value"], entry
    if lifetime := report.get("lifetime"):
        yield "lifetime", value(lifetime), lifetime
    for name, entry in report.get("constraints", {}).items():
        yield f"constraint {printable(name)}", value(entry), entry


def _table(report: dict[str, Any]) -> list[str]:
    cost = report["cost"]
    rows = [[label, with_error(value, entry["error"])] for label, value, entry in _quantities(report, cost)]
    if "z" in report:
        for row, (_, value, entry) in zip(
            rows, _quantities(report["sampled"], report["sampled"]), strict=True
        ):
            row += [
                with_error(value, entry["standard_error"]),
                "" if entry["z"] is None else f"{entry['z']:+.2f}",
            ]
    if cost["terminal"] and cost["running"]:
        blanks = [""] * (len(rows[0]) - 2)
        rows[1:1] = [
            [f"  {part}", with_error(cost[part], cost["error"]), *blanks] for part in ("terminal", "running")
        ]
    if cost["total"] == 0 == cost["error"] and len(rows) > 1:
        del rows[0]  # the problem has no cost
    return aligned([["", "grid +- error", "paths +- standard error", "z"]] * ("z" in report) + rows)


def _stretch(name: str, stretch: dict[str, Any]) -> str:
    lower, upper = ("" if (end := stretch[side]) is None else f"{end:.5g}" for side in ("lower", "upper"))
    interval = " < ".join(filter(None, [lower, name, upper]))
    return f"{interval} (+- {stretch['error']:.1e})" if stretch["error"] else "everywhere"


def _of_starts(starts: dict[str, Any]) -> Iterator[list[str]]:
    optima = starts.get("optima", [])
    seen = "one optimum" if len(optima) == 1 else f"{len(optima) or 'no'} distinct optima"
    ends = Counter(status.partition(":")[0] for status in starts["statuses"])
    lost = "".join(f", {ends[status]} {status}" for status in (Status.FAILED, Status.NOT_RUN) if ends[status])
    yield ["starts", f"{len(starts['totals'])}{lost}: {seen} seen; the best is not proved to be global"]
    costs = [
        f"about {each['total']:.2g}"
        if each["status"] == Status.SCREENED
        else with_error(each["total"], each["error"])
        for each in optima
    ]
    if len(optima) > 1:
        yield [
            "optima",
            ", ".join(f"{cost} ({len(each['starts'])}x)" for cost, each in zip(costs, optima, strict=True)),
        ]


def _details(report: dict[str, Any]) -> Iterator[list[str]]:
    if history := report.get("history"):
        counts = {
            phase: sum(step["phase"] == phase for step in history)
            for phase in ("explore", "descent", "polish", "sampling")
        }
        steps = ", ".join(f"{count} {phase}" for phase, count in counts.items() if count) or "no"
        first = "no finite cost" if (total := history[0]["total"]) is None else f"a cost of {total:.4g}"
        yield ["search", f"from {first}, by {steps} iterates"]
    for name, value in report.get("free", {}).items():
        side = report["on_bound"].get(name)
        yield [f"free {name}", f"{value:.6g}" + f", on its {side} bound" * bool(side)]
    for name, entry in report.get("constraints", {}).items():
        if "met" in entry:
            state = "not met" if not entry["met"] else "met, active" if entry["active"] else "met, slack"
            price = "" if entry["multiplier"] is None else f", multiplier {entry['multiplier']:.4g}"
            goal = (
                f"is {printable(entry['target'])}"
                if "target" in entry
                else f"{entry['relation']} {entry['bound']:g}"
            )
            yield [f"{printable(name)} {goal}", state + price]
    if report.get("optimality_gap") is not None:
        yield [
            "optimality gap",
            f"{report['optimality_gap']:.1e} (estimated distance of the cost from the nearby optimum)",
        ]
    elif report.get("optimality") is not None:
        yield ["optimality", f"{report['optimality']:.1e} (relative size of the projected gradient)"]
    if gain := report.get("deviation_gain"):
        yield [
            "deviation gain",
            f"{with_error(gain['value'], gain['error'])} (what one member could still save)",
        ]
    if starts := report.get("starts"):
        yield from _of_starts(starts)
    if report["grid"]:
        axes = (
            f"{a['points']} in {n} [{a['range'][0]:.4g}, {a['range'][1]:.4g}]"
            + ", moving" * a.get("moving", False)
            for n, a in report["grid"].items()
        )
        yield ["grid", " by ".join(axes)]
    if report["grid"] and None not in (report["mass_defect"], report["negative_mass"]):
        yield ["mass", f"defect {report['mass_defect']:.0e}, negative {report['negative_mass']:.0e}"]
    for name, stretches in report.get("stopping", {}).items():
        yield ["stops at t = 0", "; ".join(_stretch(name, each) for each in stretches) or "nowhere"]
    if dominant := report["dominant_error"]:
        yield ["largest error", f"{dominant['part']}, in {printable(dominant['quantity'])}"]
    if sampled := report.get("sampled"):
        yield ["paths", f"{sampled['paths']:,} of {sampled['steps']:,} steps"]
    if (densities := report.get("densities")) and not densities["resolved"]:
        yield ["densities", "the saved ones are not resolved; the numbers above do not depend on them"]


def _curves(report: dict[str, Any]) -> list[str]:
    named = curves(report)
    times = next(iter(named.values())).times
    rows = [
        [f"{t:.6g}", *(with_error(c.values[i], c.errors[i]) for c in named.values())]
        for i, t in enumerate(times)
    ]
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:: math.ceil(len(rows) / _MOST_ROWS)], [f"({len(rows)} times in the report)"]]
    *table, note = rows if len(rows[-1]) == 1 else [*rows, []]
    return [*aligned([["t", *map(printable, named)], *table]), *note]


def _points(at: Sequence[dict[str, Any]]) -> list[str]:
    def cells(entry: dict[str, Any]) -> Iterator[str]:
        yield from (f"{number:.6g}" for number in (entry["time"], *entry["point"].values()))
        for own in point_estimates(entry).values():
            yield with_error(math.inf if own.get("infinite") else own["value"], own["error"])

    header = ["t", *map(printable, [*at[0]["point"], *point_estimates(at[0])])]
    table = aligned([header, *(list(cells(entry)) for entry in at[:_MOST_ROWS])])
    return table + [f"({len(at):,} points in the report)"] * (len(at) > _MOST_ROWS)


def noted(notes: Sequence[str]) -> list[str]:
    return [line for note in notes for line in ("", f"note: {printable(note)}")]


def summary(report: dict[str, Any]) -> str:
    status = report["status"].replace("_", " ")
    lines = [f"{printable(report['title']) or report['command']}: {status}", "", *_table(report)]
    lines += ["", *_curves(report)] if curves(report) else []
    lines += ["", *_points(report["at"])] if report.get("at") else []
    if details := list(_details(report)):
        lines += ["", *aligned(details)]
    lines += noted(report["notes"])
    return "\n".join(lines + ["", printable(report["message"])] * bool(report["message"]))
