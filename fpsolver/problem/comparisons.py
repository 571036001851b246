"""Splits the text of a constraint into its parts."""

import re
from typing import Any

from fpsolver.errors import InputError
from fpsolver.text.decoding import plain

_SIGN = re.compile(r"[<>=!]=|[<>=]")


def _outside_brackets(text: str, place: int) -> bool:
    return text.count("(", 0, place) <= text.count(")", 0, place)


def sides(written: Any) -> tuple[str, str, str]:
    """Return the text to the left of the comparison, its sign, and the text to its right."""
    text = plain(written).strip() if isinstance(written, str) else ""
    if text.startswith("(") and not any(_outside_brackets(text, i) for i in range(1, len(text))):
        text = text[1:-1]
    signs = [sign for sign in _SIGN.finditer(text) if _outside_brackets(text, sign.start())]
    if len(signs) != 1 or signs[0][0] not in ("<=", ">=", "=="):
        raise InputError('it is not one comparison by <=, >= or ==; write it like "E(x < 0) <= 0.01"')
    return text[: signs[0].start()], signs[0][0], text[signs[0].end() :]
