"""One line of a table: whether it is a comment, and its cells."""

import csv
import re
from collections.abc import Sequence

from fpsolver.errors import InputError, shown

# A space stands for any run of spaces and tabs.
SEPARATORS = ";\t,| "
NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
# A spreadsheet's #DIV/0!, #N/A or ##### stands in a cell, and is no comment.
COMMENT = re.compile(
    r"\s*(#(?![A-Z][A-Z/0-9]*[!?]|N/?[AVDB]\b|#{2,}[,;\t])|[@%!&]|//|```|[-=|:+ ]*-{3}[-=|:+ ]*$)"
)
UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*\])")
_BEFORE_HEADER = re.compile(r"^(?:[#%! ]|//)*(?:(?<=! )FIELDS )?")
_WIDE_GAP = re.compile(r"\s{2,}|\t")


def all_numbers(cells: Sequence[str]) -> bool:
    return any(cells) and all(NUMBER.fullmatch(cell) for cell in cells if cell)


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.partition(" # ")[0].split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"cannot read {shown(line)} ({error}); save the table as CSV") from None
    return [cell.strip().strip("'") for cell in cells]


def headers_in(line: str, separator: str, names: Sequence[str]) -> list[list[str]]:
    """Return the ways to read a line as a header.

    Tabs may be doubled to line it up. Where spaces part the columns, a name may hold some too. It is then set
    off by wider gaps or by quotes, or it is one of the `names`, or it is a word with a unit.
    """
    line = _BEFORE_HEADER.sub("", line)
    if separator != " ":
        cells = cells_of(line, separator)
        return [cells, [cell for cell in cells if cell or separator != "\t"]]
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    words = re.finditer(rf'("[^"]*"|{known}|\S+)({UNIT.pattern})?(?=\s|$)', line, re.IGNORECASE)
    return [line.split(), _WIDE_GAP.split(line.strip()), [word[0].strip('"') for word in words]]
