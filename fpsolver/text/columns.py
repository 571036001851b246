"""Reads columns of numbers from CSV files, as people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import InputError, shown, suggestion
from fpsolver.text.decoding import plain, read_text

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# A spreadsheet's #DIV/0! is no comment.
_COMMENT = re.compile(r"\s*(#( |$)|```)")
_HEADER_WITHIN = 20
TextRow = tuple[int, list[str]]


@dataclass(frozen=True)
class Columns:
    """Columns of a table in the order asked for, shape (rows, columns), each row's line, and their names."""

    values: Array
    lines: list[int]
    names: list[str]


def read_columns(path: Path, names: Sequence[str], *, some: bool = False) -> Columns:
    """Return the named columns of a CSV file, whatever its separator, decimal mark and column order.

    With `some`, the file need have only one of them.
    """
    try:
        return parse_columns(read_text(path), names, some=some)
    except InputError as error:
        message = str(error)
        raise InputError(message if message.startswith(str(path)) else f"{path}: {message}") from None


def parse_columns(text: str, names: Sequence[str], *, some: bool = False) -> Columns:
    lines = [
        (number, line) for number, line in enumerate(plain(text).split("\n"), 1) if line.strip(' \t,;|"')
    ]
    start, separator, header = _find_header(lines, names)
    if some:
        others = {cell.casefold() for cell in header if cell not in names}
        names = [name for name in names if name in header or name.casefold() in others]
    places = [_place(name, header) for name in names]
    for number, line in lines[:start]:
        cells = [] if _COMMENT.match(line) else _cells(line, separator)
        if _all_numbers([cells[place] for place in places] if len(cells) == len(header) else cells):
            raise InputError(
                f"line {number} is a row of numbers above the header in line {lines[start][0]}; "
                "put one header above all the rows"
            )
    rows = _rows(lines[start + 1 :], separator, header, places)
    if not rows:
        raise InputError("there are no rows under the header; add one row of numbers a line")
    for number, cells in rows:
        if len(cells) <= max(places) or any(cells[len(header) :]):
            raise InputError(
                f"line {number} has {len(cells)} cells but the header has {len(header)}; give each column "
                "one number (with decimal commas, separate the cells by semicolons)"
            )
    picked = [(number, [cells[place] for place in places]) for number, cells in rows]
    values = [[_number(cell, number) for cell in cells] for number, cells in picked]
    _check_commas(picked, separator)
    return Columns(np.array(values), [number for number, _ in rows], list(names))


def _rows(
    lines: list[tuple[int, str]], separator: str, header: list[str], places: list[int]
) -> list[TextRow]:
    """Read the rows. Files that were joined repeat their header, which must then mean the same."""
    rows = []
    wanted = [header[place].casefold() for place in places]
    for number, line in lines:
        comment = _COMMENT.match(line)
        words = (
            [cell.casefold() for cell in _cells(line.lstrip("# "), separator)]
            if wanted[0] in line.casefold()
            else []
        )
        if set(wanted) <= set(words) and (len(words) == len(header) or not comment):
            if len(words) != len(header) or [words[place] for place in places] != wanted:
                raise InputError(
                    f"line {number} is a second header, with other columns than the first; "
                    "give all the rows the same columns, under one header"
                )
        elif not comment:
            rows.append((number, _cells(line, separator)))
    return rows


def _all_numbers(cells: list[str]) -> bool:
    return any(cells) and all(_NUMBER.fullmatch(cell) for cell in cells if cell)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"cannot read {shown(line)} ({error}); save the table as CSV") from None
    return [cell.strip().strip("'") for cell in cells]


def _find_header(lines: list[tuple[int, str]], names: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the line and separator that show the most wanted names; anything above is a title.

    Of several, it is the first that has numbers under those names, or else the last.
    """
    wanted = {name.casefold() for name in names}
    best: tuple[tuple[int, ...], int, str, list[str]] | None = None
    for index, (_, line) in enumerate(lines[:_HEADER_WITHIN]):
        for separator in ";\t,| ":
            cells = _cells(line.lstrip("# "), separator)
            below = _cells(lines[index + 1][1], separator) if index + 1 < len(lines) else []
            named = len(wanted & {cell.casefold() for cell in cells})
            aligned = len(cells) == len(below)
            under = [cell for name, cell in zip(cells, below, strict=False) if name.casefold() in wanted]
            heads_numbers = aligned and _all_numbers(under)
            score = (named, heads_numbers, -index if heads_numbers else index, aligned)
            if named and (best is None or score > best[0]):
                best = (score, index, separator, cells)
    if best is None:
        raise InputError(f"no header was found; start the table with the line {','.join(names)}")
    return best[1:]


def _place(name: str, header: list[str]) -> int:
    places = [i for i, cell in enumerate(header) if cell == name]
    places = places or [i for i, cell in enumerate(header) if cell.casefold() == name.casefold()]
    if not places:
        raise InputError(f"there is no column {name!r}; add it, or rename one ({suggestion(name, header)})")
    if len(places) > 1:
        raise InputError(f"the header has the column {name!r} more than once; keep one")
    return places[0]


def _number(cell: str, line: int) -> float:
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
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
