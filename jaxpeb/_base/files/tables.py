"""`read_table`: points and efficiencies from CSV, its relatives and the formats of astronomy."""

import csv
import difflib
import re
from pathlib import Path

import numpy as np

from jaxpeb._base.files import astronomy, cells
from jaxpeb._base.files.cells import Row, Sheet
from jaxpeb._base.files.text import PathLike, decoded
from jaxpeb._base.inputs.door import NOT_NEGATIVE, Range
from jaxpeb._base.inputs.measured import EPSILON, QUANTITIES, RATE, Quantity, quantity_of
from jaxpeb._base.inputs.params import REQUIRED, Params
from jaxpeb._base.inputs.quantities import in_unit
from jaxpeb._base.inputs.table import Table
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import BESIDE, GUSTS, Point

FORMAT_VERSION = 6  # This is the latest version of a sweep's file.
DATA = Path(__file__).parent / "data"
CALIBRATION = DATA / "calibration.csv"

_MEASURED = dict.fromkeys(("epsilon", "epsilon_err", "rate", "rate_err"), NOT_NEGATIVE)
# These go into `Table.extra`, as more fields would change the length of that tuple.
_IN_EXTRA = (*BESIDE, *GUSTS, "rate", "rate_err")
_OTHER_NAMES = {"tau": "tau_s", "taucorr": "t_corr"}  # Ormel & Liu's script uses these.
_OTHER_NAMES |= {"epsilonerror": "epsilon_err", "rateerror": "rate_err"}
_NAMES = {name.replace("_", ""): name for name in (*Point._fields, *_MEASURED)} | _OTHER_NAMES
# A column with such a name may be meant for an optional one, which would silently take its default.
_LOOKALIKES = {
    "i_p": r"i|inc.*",
    "e_p": r"e|ecc.*",
    "t_corr": r"tc|.*corr.*",
    "epsilon_err": r".*err.*|sigma",
    "rate_err": r".*err.*|sigma",
    "gust_x": r"gusts?|nx",
    "gust_y": r"ny",
    "r_planet": r"rp|rpl.*|planetradius",
    "inflow": r".*inflow.*",
}
# The time of held pebbles is infinite, and that of a transit that was stopped too soon is not known.
_NOT_FINITE = {"": np.nan, "nan": np.nan, "inf": np.inf, "infinity": np.inf, "-inf": -np.inf, "-infinity": -np.inf}
_WITH_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)]|\((.*)\)|/\s*(deg|rad))")


def _bare(cell: str) -> str:
    return re.sub(r"[\s_-]", "", cell.lower()).strip("'")


def _heading(cell: str) -> tuple[str | None, str]:
    """Return the column that a cell of the header names, if any, and the unit in it."""
    match = _WITH_UNIT.fullmatch(cell)
    stem, unit = (match[1], match[2] or match[3] or match[4] or "") if match else (cell, "")
    return _NAMES.get(_bare(stem)), unit


def _known(names: list[str]) -> int:
    return len({_heading(name)[0] for name in names} - {None})


def _converts(name: str, unit: str) -> bool:
    try:
        in_unit(name, np.ones(1), unit)
    except ValueError:
        return False
    return True


def _indices(header: Row) -> dict[str, int]:
    indices: dict[str, int] = {}
    headings = list(map(_heading, header.cells))
    for index, (name, unit) in enumerate(headings):
        # What stands in brackets may be a remark, and the column one of the user's own.
        if name is None or (unit and ((name, "") in headings or not (name in REQUIRED or _converts(name, unit)))):
            continue
        if indices.setdefault(name, index) != index:
            raise ValueError(f"line {header.line}: two columns give {name}")
    if missing := [name for name in REQUIRED if name not in indices]:
        where = f" on line {header.line}" if header.line else ""
        seen = f"the header{where} has {', '.join(header.cells)}" if indices else "found no header"
        noun = "columns" if len(missing) > 1 else "column"
        raise ValueError(f"missing {noun} {', '.join(missing)}; {seen}")
    return indices


def _warn_of_lookalikes(path: PathLike, others: list[str], absent: set[str]) -> None:
    for name, pattern in _LOOKALIKES.items():
        if name not in absent:
            continue
        for other in others:
            stem = _bare(re.sub(r"[(\[].*", "", other))
            if re.fullmatch(pattern, stem) or difflib.get_close_matches(stem, [_bare(name)], cutoff=0.85):
                advice = "rename it" if stem == _bare(other) else "give it its plain name, or a unit that converts"
                warn(f"{path}: column {other!r} is not used; if it is {name}, {advice}")


def _check_width(row: Row, header: Row, aligned: bool) -> None:
    """Cells may be missing at the end of a row only where that cannot shift or cut the others."""
    width = len(header.cells)
    if any(row.cells[width:]) or (len(row.cells) < width and not aligned):
        raise ValueError(f"line {row.line} has {len(row.cells)} cells where the header has {width}")
    row.cells.extend([""] * (width - len(row.cells)))


def _column(name: str, index: int, sheet: Sheet, allowed: Range) -> np.ndarray:
    numbers, rows = [], sheet.rows
    for line, row in rows:
        if (number := cells.number(row[index])) is None:
            problem = f"is {row[index]!r}, not a number" if row[index] else "is empty"
            advice = f" ({allowed.unit})" if allowed.unit else ""
            raise ValueError(f"{sheet.counting} {line}: {name} {problem}{advice}")
        numbers.append(number)
    values = in_unit(name, np.array(numbers), sheet.units.get(index, _heading(sheet.header.cells[index])[1]))
    if (impossible := ~allowed.holds(values)).any():
        k = int(np.argmax(impossible))
        raise allowed.refusal(f"{sheet.counting} {rows[k].line}: {name}", values[k], name)
    return values


def _check_decimal_marks(rows: list[Row], indices: dict[str, int]) -> None:
    """Raise if a number is ambiguous: 1,000 beside 0.5, or 1.000 beside 0,5, could be a thousand."""
    used = [(line, row[index]) for line, row in rows for index in indices.values()]
    for mark, other in (",.", ".,"):
        if any(other in cell for _, cell in used):
            for line, cell in used:
                if re.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}", cell):
                    raise ValueError(f"line {line}: {cell!r} is ambiguous, as other cells use {other!r} for decimals")


def _extra(texts: list[str]) -> np.ndarray:
    numbers = [_NOT_FINITE.get(text.lower(), cells.number(text)) for text in texts]
    return np.array(texts if None in numbers else numbers)


def _columns(
    path: PathLike, indices: dict[str, int], sheet: Sheet, quantity: Quantity, lenient: bool
) -> dict[str, np.ndarray]:
    columns = {}
    for name, index in indices.items():
        try:
            columns[name] = _column(name, index, sheet, (_MEASURED | dict(quantity.possible))[name])
        except ValueError as error:
            if name not in _IN_EXTRA or not lenient:
                raise
            warn(f"{path}: {error}. The column is kept as it is, but sweep and refit will refuse it")
    return columns


def _delimited(text: str) -> Sheet:
    lines = text.split("\n")
    header, delimiter = cells.find_header(lines, _known)
    _indices(header)  # Without a header, the rows' faults would mislead.
    rows = list(cells.rows_below(lines, header, delimiter))
    for row in rows:
        _check_width(row, header, aligned=delimiter != " " and row.line < len(lines))
    return Sheet(header, rows, {})


def parse_table(data: bytes, path: PathLike, quantity: Quantity | None = None, lenient: bool = False) -> Table:
    """Return the table in a file's bytes; `path` names it in messages.

    Without a `quantity` it is a table of rates if it has a column of rates or gusts, and none of epsilon.
    If `lenient`, the columns that go into `Table.extra` may hold anything, as they could for jaxpeb 0.1.
    """
    text = None if astronomy.is_fits(data) else decoded(data, path)
    try:
        header, rows, units, _ = sheet = astronomy.sheet_of(data, text) or _delimited(text or "")
        if not rows:
            raise ValueError("no rows below the header")
        known = _indices(header)
        if quantity is None:
            quantity = RATE if "epsilon" not in known and known.keys() & {"rate", *GUSTS} else EPSILON
        read = {*quantity.fields, "epsilon", "epsilon_err"}
        if quantity is RATE:
            read |= {"rate", "rate_err"}
        known = {name: index for name, index in known.items() if name in read}
        indices = {k: x for k, x in known.items() if k in REQUIRED or any(row.cells[x] for row in rows)}
        columns = _columns(path, indices, sheet, quantity, lenient)
        _check_decimal_marks(rows, {name: indices[name] for name in columns})
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None

    others = {name: index for index, name in enumerate(header.cells) if name and index not in known.values()}
    extra = {name: _extra([row.cells[index] for row in rows]) for name, index in others.items()}
    for name in (name for name in indices if name in _IN_EXTRA):
        cell, given = header.cells[index := indices[name]], _extra([row.cells[indices[name]] for row in rows])
        extra[cell] = given  # It is kept under the file's own spelling as well.
        if name in columns:
            extra[name] = columns[name]
        elif index in units:
            extra[name] = given * units[index]
        else:
            extra[name] = given
    versions = extra.get("format_version", np.zeros(1))
    if versions.dtype.kind == "f" and (versions > FORMAT_VERSION).any():
        raise ValueError(f"{path} has format version {np.nanmax(versions):g}, which needs a newer jaxpeb")
    _warn_of_lookalikes(
        path,
        [name for name in others if name not in ("torque_err", "time_err")],
        read - known.keys() - ({"epsilon_err"} if quantity is RATE else set()),
    )
    params = Params(**{name: columns[name] for name in Params._fields if name in columns})
    params = Params(*(np.array(x) for x in np.broadcast_arrays(*params)))
    return Table(params, columns.get("epsilon"), columns.get("epsilon_err"), extra)


def read_table(path: PathLike, quantity: str | None = None) -> Table:
    """Read a table with a column for each parameter that has no default (see docs/formats.md).

    `quantity="rate"` lets eta be 0 or negative in a table that has no column of rates or gusts to show it.
    """
    measured = None if quantity is None else quantity_of(quantity, QUANTITIES)
    return parse_table(Path(path).read_bytes(), path, measured, lenient=True)


def calibration_table() -> Table:
    """Return the efficiencies that ship with jaxpeb, measured by its own `sweep`."""
    return read_table(CALIBRATION)
