"""What the package raises, and helpers that word it."""

import difflib
import math
import numbers
from collections.abc import Iterable

from fpsolver.status import Stop


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class UnresolvedWarning(UserWarning):
    """The tolerance was not reached; the result holds the best value and says what to change."""


class OverBudget(RuntimeError):
    """A computation would take more memory, work or time than it was allowed."""

    def __init__(self, message: str, reason: Stop = Stop.WORK) -> None:
        super().__init__(message)
        self.reason = reason


class NoSolution(OverBudget):
    """A coupled law blows up or has no limit, as far as one grid can tell."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best `result` so far."""

    def __init__(self, result: object) -> None:
        super().__init__()
        self.result = result


def suggestion(word: str, valid: Iterable[str]) -> str:
    """Return the nearest valid word as a question, or else the whole list."""
    by_folded = {name.casefold(): name for name in valid}
    if close := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"did you mean {by_folded[close[0]]!r}?"
    return f"choose from: {', '.join(by_folded.values())}" if by_folded else "none is defined"


def shown(value: object) -> str:
    """Return a value as it appears in a message: quoted, and short enough to read."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:70]}...{text[-5:]}"


def printable(text: str) -> str:
    """Return a user's text, without the characters that would steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} = {shown(value)} is not known; {suggestion(str(value), choices)}")


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,.0f}"
        raise InputError(f"{name} = {shown(value)} cannot be used; give a whole number {span}")


def require_size(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above zero, or at zero if that is allowed."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or not (zero or value):
        rule = "zero or more" if zero else "above zero"
        raise InputError(f"{name} = {shown(value)} cannot be used; give a finite number, {rule}")
