"""Writes tables as CSV text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_NUMBER = re.compile(r" *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *")
# A spreadsheet that is set to another separator also starts a cell after a semicolon, a tab or a line break.
_BEFORE_FORMULA = re.compile(r'(?:^|(?<=[;\t\n]))(?=[\s"]*[-+=@－＋＝＠])')


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table as CSV. Floats read back to the same bits, and text never reads as a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in [header, *rows])
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """Return a cell that no spreadsheet runs. An apostrophe in front says that it is text."""
    if cell is None or isinstance(cell, int | float):
        return cell
    # The writer leaves a lone carriage return unquoted, where it would start a row.
    text = re.sub(r"\r\n?", "\n", str(cell))
    return text if _NUMBER.fullmatch(text) else _BEFORE_FORMULA.sub("'", text)
