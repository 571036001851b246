"""Reads columns of numbers from text files, as people, spreadsheets and simulations save them."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import InputError, shown, suggestion
from fpsolver.text.cells import COMMENT, NUMBER, SEPARATORS, UNIT, all_numbers, cells_of, headers_in
from fpsolver.text.decoding import plain, read_text

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# A header lies within so many lines that are no comments.
_HEADER_WITHIN = 100
_PLAIN_NUMBER = str.maketrans(",dD", ".ee")
TextLine = tuple[int, str]
TextRow = tuple[int, list[str]]
# A column is known by its name, or by its number from 1.
Column = str | int


@dataclass(frozen=True)
class Columns:
    """Columns of a table in the order asked for, shape (rows, columns), each row's line, and their names.

    `labels` are the different words in the column of text that was asked for, if the file has it.
    """

    values: Array
    lines: list[int]
    names: list[str]
    labels: frozenset[str] = frozenset()


class _Header(NamedTuple):
    """The rows begin at the line that has the index `below`."""

    below: int
    separator: str
    cells: list[str]


def read_columns(path: Path, names: Sequence[Column], *, some: bool = False, label: str = "") -> Columns:
    """Return some columns of a file, whatever its separator, decimal mark and column order.

    With `some`, the file need have only one of them. `label` names a column of text that it may have.
    """
    try:
        return parse_columns(read_text(path), names, some=some, label=label)
    except InputError as error:
        message = str(error)
        raise InputError(message if message.startswith(str(path)) else f"{path}: {message}") from None


def parse_columns(text: str, names: Sequence[Column], *, some: bool = False, label: str = "") -> Columns:
    lines = [
        (number, line) for number, line in enumerate(plain(text).split("\n"), 1) if line.strip(' \t,;|"')
    ]
    named = [plain(name).strip() for name in names if isinstance(name, str)]
    header = _find_header(lines, named) if named else _numbered(lines, [int(name) for name in names])
    if some:
        others = [cell for cell in header.cells if cell not in names]
        names = [name for name in named if name in header.cells or _places(name, others)]
    places = [_place(name, header.cells, lines[header.below - 1][0]) for name in names]
    _require_no_row_above(lines, header, places)
    rows = _rows(lines[header.below :], header, places)
    if not rows:
        raise InputError("there are no rows under the header; add one row of numbers a line")
    count = len(header.cells)
    for number, cells in rows:
        # Between spaces, a cell that is left out moves the later ones into other columns.
        if len(cells) < (count if header.separator == " " else max(places) + 1) or any(cells[count:]):
            raise InputError(
                f"line {number} has {len(cells)} cells but the {'header' if named else 'first row'} has "
                f"{count}; give each column one number "
                "(with decimal commas, separate the cells by semicolons)"
            )
    picked = [(number, [cells[place] for place in places]) for number, cells in rows]
    values = [[_number(cell, number) for cell in cells] for number, cells in picked]
    _check_commas(picked, header.separator)
    labelled = _places(label, header.cells) if label else []
    labels = frozenset(
        cells[place].casefold() for _, cells in rows for place in labelled if place < len(cells)
    )
    return Columns(np.array(values), [number for number, _ in rows], list(map(str, names)), labels - {""})


def _require_no_row_above(lines: list[TextLine], header: _Header, places: list[int]) -> None:
    for number, line in lines[: max(header.below - 1, 0)]:
        cells = [] if COMMENT.match(line) else cells_of(line, header.separator)
        if all_numbers([cells[place] for place in places] if len(cells) == len(header.cells) else cells):
            raise InputError(
                f"line {number} is a row of numbers above the header in line {lines[header.below - 1][0]}; "
                "put one header above all the rows"
            )


def _rows(lines: list[TextLine], header: _Header, places: list[int]) -> list[TextRow]:
    """Read the rows. Files that were joined repeat their header, which must then mean the same."""
    rows = list[TextRow]()
    wanted = [header.cells[place].casefold() for place in places]
    for number, line in lines:
        comment = COMMENT.match(line)
        readings = (
            headers_in(line.casefold(), header.separator, wanted) if wanted[0] in line.casefold() else []
        )
        repeats = [
            words
            for words in readings
            if set(wanted) <= set(words) and (len(words) == len(header.cells) or not comment)
        ]
        if repeats and not any(
            len(words) == len(header.cells) and [words[place] for place in places] == wanted
            for words in repeats
        ):
            raise InputError(
                f"line {number} is a second header, with other columns than the first; "
                "give all the rows the same columns, under one header"
            )
        if not (repeats or comment or _is_of_units(line, header.separator)):
            rows.append((number, cells_of(line, header.separator)))
    return rows


def _is_of_units(line: str, separator: str) -> bool:
    if not line.lstrip().startswith(("(", "[")):
        return False
    return all(
        UNIT.fullmatch(cell) and not NUMBER.fullmatch(cell[1:-1]) for cell in cells_of(line, separator)
    )


def _top(lines: list[TextLine]) -> list[tuple[int, str]]:
    """Return the first lines that are no comments, each with its index."""
    uncommented = ((index, line) for index, (_, line) in enumerate(lines) if not COMMENT.match(line))
    return list(itertools.islice(uncommented, _HEADER_WITHIN))


def _find_header(lines: list[TextLine], names: Sequence[str]) -> _Header:
    """Return the line and separator that show the most wanted names; anything above is a title.

    Of several, it is the first that has numbers under those names, or else the last. Of comments that do, it
    is the nearest to the numbers.
    """
    top = _top(lines)
    best: tuple[tuple[int, ...], _Header] | None = None
    for index, (_, line) in enumerate(lines[: top[-1][0] + 1 if top else None]):
        if not any(name.casefold() in line.casefold() for name in names):
            continue
        for separator in SEPARATORS:
            later = ((k, own) for k, own in top if k > index and not _is_of_units(own, separator))
            first, row = next(later, (len(lines), ""))
            below = cells_of(row, separator)
            for cells in headers_in(line, separator, names):
                places = [own[0] for name in names if (own := _places(name, cells))]
                aligned = len(cells) == len(below)
                heads_numbers = aligned and all_numbers([below[place] for place in places])
                score = (len(places), heads_numbers, -first * heads_numbers, index, aligned)
                if places and (best is None or score > best[0]):
                    best = (score, _Header(index + 1, separator, cells))
    if best is None:
        raise InputError(f"no header was found; start the table with the line {','.join(names)}")
    return best[1]


def _numbered(lines: list[TextLine], columns: Sequence[int]) -> _Header:
    """Return a header for rows that begin where the first of some columns holds a number."""
    for index, line in _top(lines):
        for separator in SEPARATORS:
            cells = cells_of(line, separator)
            used = [cells[column - 1] for column in columns if column <= len(cells)]
            if (
                len(used) == len(columns)
                and NUMBER.fullmatch(used[0])
                and all(len(c.split()) == 1 for c in used)
            ):
                return _Header(index, separator, [f"column {k + 1}" for k in range(len(cells))])
    raise InputError(f"no row of numbers has a column {max(columns)}; count the columns from 1")


def _places(name: str, header: list[str]) -> list[int]:
    """Return the columns that have a name: exactly, or else in any case, or else before a unit."""

    def loosely(text: str) -> str:
        return " ".join(text.casefold().split())

    for same in (str, loosely, lambda text: loosely(UNIT.sub("", text))):
        if places := [
            i for i, cell in enumerate(header) if same(cell) == (name if same is str else loosely(name))
        ]:
            return places
    return []


def _place(name: Column, header: list[str], line: int) -> int:
    places = (
        _places(plain(name).strip(), header) if isinstance(name, str) else [name - 1] * (name <= len(header))
    )
    if not places:
        raise InputError(
            f"there is no column {name!r} in line {line}; "
            f"add it, or rename one ({suggestion(str(name), header)})"
        )
    if len(places) > 1:
        raise InputError(f"the header has the column {name!r} more than once; keep one")
    return places[0]


def _number(cell: str, line: int) -> float:
    value = float(cell.translate(_PLAIN_NUMBER)) if NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        raise InputError(
            f"line {line}: {shown(cell)} is not a finite number; write it like -1234.5, "
            "without units or thousands separators"
        )
    return value


def _check_commas(rows: list[TextRow], separator: str) -> None:
    """Refuse a comma that could as well group thousands as mark decimals."""
    cells = [(line, cell) for line, row in rows for cell in row]
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    if not with_comma:
        return
    mixed = any("." in cell for _, cell in cells)
    if mixed or (separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in with_comma)):
        line, cell = with_comma[0]
        raise InputError(
            f"line {line}: the comma in {cell!r} may mark decimals or group thousands; "
            "write every number with a decimal point and no thousands separator"
        )
