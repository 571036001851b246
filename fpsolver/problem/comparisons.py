"""Named comparisons that a control has to meet."""

import re
from dataclasses import dataclass
from typing import Any

from fpsolver.errors import InputError
from fpsolver.model.integrals import Integrand
from fpsolver.problem.averages import Statistic
from fpsolver.text.decoding import plain

_SIGN = re.compile(r"[<>=!]=|[<>=]")
_INTEGRAL = re.compile(r"\s*integral\s*\((.*)\)\s*", re.DOTALL)


@dataclass(frozen=True)
class Constraint:
    """left `relation` bound, the relation being "<=", ">=" or "=="."""

    left: Statistic | Integrand
    relation: str
    bound: float

    @property
    def sign(self) -> int:
        """Such that sign (left - bound) is positive where the constraint is broken."""
        return -1 if self.relation == ">=" else 1

    def violation(self, value: float) -> float:
        excess = self.sign * (value - self.bound)
        return abs(excess) if self.relation == "==" else max(excess, 0.0)


def _outside_brackets(text: str, place: int) -> bool:
    return text.count("(", 0, place) <= text.count(")", 0, place)


def sides(written: Any) -> tuple[str, str, str]:
    """The text to the left of the comparison, its sign, and the text to its right."""
    text = plain(written).strip() if isinstance(written, str) else ""
    if text.startswith("(") and not any(_outside_brackets(text, i) for i in range(1, len(text))):
        text = text[1:-1]
    signs = [sign for sign in _SIGN.finditer(text) if _outside_brackets(text, sign.start())]
    if len(signs) != 1 or signs[0][0] not in ("<=", ">=", "=="):
        raise InputError('it is not one comparison by <=, >= or ==; write it like "E(x < 0) <= 0.01"')
    return text[: signs[0].start()], signs[0][0], text[signs[0].end() :]


def integrated(left: str) -> str | None:
    """What stands inside integral(...), if the left side is that."""
    whole = _INTEGRAL.fullmatch(left)
    if whole and not any(_outside_brackets(left, i) for i in range(whole.start(1), whole.end(1))):
        return whole[1]
    if re.search(r"\bintegral\s*\(", left):
        raise InputError("integral(...) must be its whole left side; move factors and terms inside")
    return None
