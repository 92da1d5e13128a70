"""Splitting a table as people save it into named cells, and reading their numbers."""

import csv
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

_DELIMITERS = (",", ";", "\t", "|", " ")
_SOME_NAMES = 3  # A line with this many known names is a header, and not a title.
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
_RULE = re.compile(r"[-=:+|\s]*")
_REMARK = re.compile(r'((?:[^"#]|"[^"]*")*?)\s+#[^"]*')
_NAME_AND_UNIT = re.compile(r'"[^"]*"|(?<!\S)([A-Za-z]\w* *(?:\[[^]"]*]|\([^)"]*\)))(?!\S)')


class Row(NamedTuple):
    """A row holds the cells that start on one line of the file. Lines count from 1."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A sheet is a table whose cells are still text."""

    header: Row
    rows: list[Row]
    units: dict[int, Any]  # These are astropy's units by the index of the column, if the format has them.
    counting: str = "line"  # This word tells a message what the rows' numbers count.


def _as_one_cell(match: re.Match[str]) -> str:
    return f'"{match[1]}"' if match[1] else match[0]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _NAME_AND_UNIT.sub(_as_one_cell, line.strip().replace("\t", " ").replace("\xa0", " "))
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _in_quotes(line: str, delimiter: str) -> bool:
    """Tell whether a quoted cell runs on into the next line."""
    return '"' in line and len(list(csv.reader([line, "."], delimiter=delimiter, skipinitialspace=True))) == 1


def _without_remark(line: str) -> str:
    return match[1] if "#" in line and (match := _REMARK.fullmatch(line)) else line


def find_header(lines: list[str], score: Callable[[list[str]], int]) -> tuple[Row, str]:
    """Return the line and delimiter that give the most known names, before the first row of numbers.

    A comment can be the header, as `numpy.savetxt` writes it, if no ordinary line is.
    """
    best, found = (False, -1), (Row(0, []), ",")
    for line_number, line in enumerate(lines, 1):
        comment = line.lstrip().startswith("#")
        splits = {d: _cells(_without_remark(line.lstrip("# ") if comment else line), d) for d in _DELIMITERS}
        for delimiter, cells in splits.items():
            if (rank := (not comment and score(cells) >= _SOME_NAMES, score(cells))) > best:
                best, found = rank, (Row(line_number, cells), delimiter)
        cells = [cell for cell in splits[found[1]] if cell]
        if best[1] >= _SOME_NAMES and not comment and 2 * sum(number(cell) is not None for cell in cells) > len(cells):
            break
    return found


def rows_below(lines: list[str], header: Row, delimiter: str) -> Iterator[Row]:
    """Return the rows of data: no comments, blank rows, rules or repeats of the header."""
    numbered = enumerate(lines[header.line :], header.line + 1)
    for line_number, line in numbered:
        if line.lstrip().startswith("#"):
            continue
        while _in_quotes(line, delimiter):
            if (following := next(numbered, None)) is None:
                raise ValueError(f"line {line_number}: a quotation mark is never closed")
            line += "\n" + following[1]
        cells = _cells(line, delimiter)
        if len(bare := _cells(_without_remark(line), delimiter)) >= len(header.cells):
            cells = bare
        if cells != header.cells and not _RULE.fullmatch("".join(cells)):
            yield Row(line_number, cells)


def number(cell: str) -> float | None:
    """Return the value of a cell with a decimal point or comma and an e or d exponent, else None."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(cell) else None
