"""`read_table`: points and efficiencies from CSV and its relatives."""

import csv
import difflib
import re
from pathlib import Path

import numpy as np

from jaxpeb._files import cells
from jaxpeb._files.cells import Row
from jaxpeb._files.text import PathLike, read_text
from jaxpeb._fit.table import Table
from jaxpeb._physics.params import BESIDE, REQUIRED, Params
from jaxpeb._physics.ranges import NOT_NEGATIVE, POSSIBLE, warn

FORMAT_VERSION = 2
DATA = Path(__file__).parent / "data"
CALIBRATION = DATA / "calibration.csv"

_RANGES = {**POSSIBLE, "epsilon": NOT_NEGATIVE, "epsilon_err": NOT_NEGATIVE}
_OTHER_NAMES = {"tau": "tau_s", "taucorr": "t_corr", "epsilonerror": "epsilon_err"}  # the first two: Ormel & Liu's
_NAMES = {name.replace("_", ""): name for name in _RANGES} | _OTHER_NAMES
# A column with such a name may be meant for an optional one, which would silently take its default.
_LOOKALIKES = {
    "i_p": r"i|inc.*",
    "e_p": r"e|ecc.*",
    "t_corr": r"tc|.*corr.*",
    "epsilon_err": r".*err.*|sigma",
    "r_planet": r"rp|rpl.*|planetradius",
    "inflow": r".*inflow.*",
}


def _bare(cell: str) -> str:
    return re.sub(r"[\s_-]", "", cell.lower()).strip("'")


def _known(names: list[str]) -> int:
    return len({_NAMES[bare] for name in names if (bare := _bare(name)) in _NAMES})


def _places(header: Row, required: tuple[str, ...]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, cell in enumerate(header.cells):
        if (name := _NAMES.get(_bare(cell))) is not None and places.setdefault(name, place) != place:
            raise ValueError(f"line {header.line}: two columns give {name}")
    if missing := [name for name in required if name not in places]:
        seen = f"the header on line {header.line} has {', '.join(header.cells)}" if places else "found no header"
        raise ValueError(f"missing column{'s' * (len(missing) > 1)} {', '.join(missing)}; {seen}")
    return places


def _warn_of_lookalikes(path: PathLike, others: list[str], places: dict[str, int]) -> None:
    for name, pattern in _LOOKALIKES.items():
        for other in others if name not in places else ():
            stem = _bare(re.sub(r"[(\[].*", "", other))
            if re.fullmatch(pattern, stem) or difflib.get_close_matches(stem, [_bare(name)], cutoff=0.85):
                warn(f"{path}: column {other!r} is not used; if it is {name}, rename it")


def _check_width(row: Row, header: Row, aligned: bool) -> None:
    """Cells may be missing at the end of a row only where that cannot shift or cut the others."""
    width = len(header.cells)
    if any(row.cells[width:]) or (len(row.cells) < width and not aligned):
        raise ValueError(f"line {row.line} has {len(row.cells)} cells where the header has {width}")
    row.cells.extend([""] * (width - len(row.cells)))


def _column(name: str, place: int, rows: list[Row]) -> np.ndarray:
    values = []
    for line, row in rows:
        value = cells.number(row[place])
        if value is None:
            problem = f"is {row[place]!r}, not a number" if row[place] else "is empty"
            raise ValueError(f"line {line}: {name} {problem}{_RANGES[name].unit and f' ({_RANGES[name].unit})'}")
        if not _RANGES[name].holds(value):
            _RANGES[name].check(f"line {line}: {name}", value, name)
        values.append(value)
    return np.array(values)


def _check_decimal_marks(rows: list[Row], places: dict[str, int]) -> None:
    """1,000 beside 0.5, or 1.000 beside 0,5, could be a thousand."""
    used = [(line, row[place]) for line, row in rows for place in places.values()]
    for mark, other in (",.", ".,"):
        if any(other in cell for _, cell in used):
            for line, cell in used:
                if re.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}", cell):
                    raise ValueError(f"line {line}: {cell!r} is ambiguous, as other cells use {other!r} for decimals")


def _extra(texts: list[str]) -> np.ndarray:
    numbers = [cells.number(text) if text else np.nan for text in texts]
    return np.array(texts if None in numbers else numbers)


def _columns(path: PathLike, places: dict[str, int], rows: list[Row], lenient: bool) -> dict[str, np.ndarray]:
    columns = {}
    for name, place in places.items():
        try:
            columns[name] = _column(name, place, rows)
        except ValueError as error:
            if name not in BESIDE or not lenient:
                raise
            warn(f"{path}: {error}. The column is kept as it is, but sweep and refit will refuse it")
    return columns


def parse_table(text: str, path: PathLike, required: tuple[str, ...] = REQUIRED, lenient: bool = False) -> Table:
    """The table in a file's text; `path` names it in messages.

    If `lenient`, columns named r_planet and inflow may hold anything, as they could for jaxpeb 0.1.
    """
    lines = text.split("\n")
    try:
        header, delimiter = cells.find_header(lines, _known)
        places = _places(header, required)
        rows = list(cells.rows_below(lines, header, delimiter))
        if not rows:
            raise ValueError(f"no rows below the header on line {header.line}")
        for row in rows:
            _check_width(row, header, aligned=delimiter != " " and row.line < len(lines))
        columns = _columns(path, places, rows, lenient)
        _check_decimal_marks(rows, {name: places[name] for name in columns})
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None

    others = {name: place for place, name in enumerate(header.cells) if name and place not in places.values()}
    # These two stay under the file's own spelling as well.
    others |= {
        spelling: places[name] for name in BESIDE if name in places for spelling in (header.cells[places[name]], name)
    }
    extra = {name: _extra([row.cells[place] for row in rows]) for name, place in others.items()}
    versions = extra.get("format_version", np.zeros(1))
    if versions.dtype.kind == "f" and (versions > FORMAT_VERSION).any():
        raise ValueError(f"{path} has format version {np.nanmax(versions):g}, which needs a newer jaxpeb")
    _warn_of_lookalikes(path, list(others), places)
    params = Params(**{name: columns[name] for name in Params._fields if name in columns})
    params = Params(*(np.array(x) for x in np.broadcast_arrays(*params)))
    return Table(params, columns.get("epsilon"), columns.get("epsilon_err"), extra)


def read_table(path: PathLike) -> Table:
    """Read a table with a column for each parameter that has no default (see docs/formats.md)."""
    return parse_table(read_text(path), path, lenient=True)


def calibration_table() -> Table:
    """The efficiencies that ship with jaxpeb, measured by its own `sweep`."""
    return read_table(CALIBRATION)
