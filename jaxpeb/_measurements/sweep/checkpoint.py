"""A sweep's CSV file, which is also its checkpoint, and the files of its shards."""

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxpeb._base.files.locks import locked
from jaxpeb._base.files.tables import FORMAT_VERSION
from jaxpeb._base.files.text import PathLike, check_replaceable, is_special, replace_text, write_through, writing
from jaxpeb._base.inputs.measured import EPSILON, QUANTITIES, RATE, TORQUE, TRANSIT, Quantity
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.status import Status, older
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import BESIDE, GUSTS, Point
from jaxpeb._measurements.sweep.run import Run


def _results(quantity: Quantity) -> tuple[str, ...]:
    """Return the columns of a result, in the order of the fields of its estimate."""
    if quantity is TRANSIT:
        return *_results(EPSILON), "time", "time_err"
    return quantity.name, f"{quantity.name}_err", "n", "hits", "unresolved", "upper_limit", quantity.held


_SETTINGS = ("method", "sampling", "rtol", "n_max", "max_steps", "floor", "miss_depth", "dtype", "seed")
# Files from before these settings existed were made with these values.
_LATER = {"box": "auto", "atol": "0.0", "inner_cut": "0.1", "r_out": "1.4", "gas": ""}
_ABSENT = dict.fromkeys(Point._fields, "0.0") | _LATER | {"status": Status.OLDER_VERSION.value}
_ORIGIN = ("jaxpeb_version", "format_version")
_OF_RATES = ("rtol", "n_max", "max_steps", "floor", "dtype", "seed")
_OF_TORQUES = ("rtol", "atol", "n_max", "max_steps", "miss_depth", "inner_cut", "dtype", "seed", "gas")
_OF_TRANSITS = ("rtol", "n_max", "max_steps", "r_out", "dtype", "seed", "gas")
_COLUMNS = {  # The keys are the format version and the quantity.
    (1, "epsilon"): (*Params._fields, *_results(EPSILON), *_SETTINGS, *_ORIGIN),
    (2, "epsilon"): (*Params._fields, *BESIDE, *_results(EPSILON), *_SETTINGS, *_ORIGIN),
    (3, "rate"): (*RATE.fields, *_results(RATE), *_OF_RATES, *_ORIGIN),
    (4, "epsilon"): (*Params._fields, *BESIDE, *_results(EPSILON), *_SETTINGS, "gas", *_ORIGIN),
    (4, "rate"): (*RATE.fields, *_results(RATE), *_OF_RATES, "box", "gas", *_ORIGIN),
    (4, "torque"): (*TORQUE.fields, "torque", "torque_err", "n", "unresolved", TORQUE.held, *_OF_TORQUES, *_ORIGIN),
}
_COLUMNS |= {(5, name): (*_COLUMNS[4, name][:-2], "status", *_ORIGIN) for name in ("epsilon", "rate", "torque")}
_COLUMNS |= {
    (6, "epsilon"): (*EPSILON.fields, *_results(EPSILON), *_SETTINGS, "gas", "status", *_ORIGIN),
    (6, "rate"): _COLUMNS[5, "rate"],
    (6, "torque"): _COLUMNS[5, "torque"],
    (6, "transit"): (*TRANSIT.fields, *_results(TRANSIT), *_OF_TRANSITS, "status", *_ORIGIN),
}
_WHOLE_DISK = 6  # From this version on, pebbles diffuse through the whole disk in a gas that goes round the star.

SavedRow = dict[str, str]


def _cells(values: Run | Point) -> SavedRow:
    return {name: "" if value is None else str(value) for name, value in values._asdict().items()}


def _header(version: int, quantity: str) -> str:
    return ",".join(_COLUMNS[version, quantity]) + "\n"


def _other_gusts(row: SavedRow, points: Sequence[Point]) -> str:
    """Return a remark if no point of the sweep has this row's turbulence, which a default may have set."""
    gusts = tuple(row[name] for name in GUSTS)
    if not points or any(gusts == (str(point.gust_x), str(point.gust_y)) for point in points):
        return ""
    return f", as it was measured with another turbulence, ({', '.join(gusts)}, 1)"


def finished_rows(path: PathLike | None, points: Sequence[Point], run: Run) -> dict[Point, SavedRow]:
    """Read the whole rows of an earlier run of this sweep. Raise if the file holds anything else."""

    def refuse(reason: str) -> ValueError:
        return ValueError(f"{path} is left as it is: {reason}. Choose another output, or remove it")

    text = Path(path).read_bytes().decode(errors="replace") if path is not None and Path(path).is_file() else ""
    formats = [kind for kind in _COLUMNS if _header(*kind).startswith(text[: len(_header(*kind))])]
    if not formats:
        raise refuse("it is not a sweep's output, or another program has saved it")
    if not (fitting := [version for version, quantity in formats if quantity == run.quantity]):
        raise refuse(f"it was made with other settings: its quantity is not {run.quantity}")
    columns, rows = _COLUMNS[max(fitting), run.quantity], {}
    round_the_star = run.gas is not None and run.gas.gas.outer_radius is not None
    wanted = {tuple(map(str, point)): point for point in points}
    settings = {name: cell for name, cell in _cells(run).items() if name in (*_SETTINGS, *_LATER)}
    for number, line in enumerate(text.split("\n")[1:-1], 2):
        if len(cells := line.split(",")) != len(columns):
            raise refuse(f"line {number} is damaged")
        row = _ABSENT | dict(zip(columns, cells, strict=True))
        if row["format_version"] not in map(str, fitting):
            raise refuse(f"line {number} has format version {row['format_version']}, and not {max(fitting)}")
        if row["gas"] and round_the_star and int(row["format_version"]) < _WHOLE_DISK:
            raise refuse(
                f"jaxpeb {row['jaxpeb_version']} measured its rows, before pebbles diffused through the whole disk "
                "in a gas that goes round the star. CHANGELOG.md lists the results that have since been corrected"
            )
        if row["gas"] and row["gas"] != settings["gas"] and run.gas and older(row["jaxpeb_version"]):
            raise refuse(
                f"jaxpeb {row['jaxpeb_version']} measured its rows, and gave their gas another digest than this gas "
                "has now. CHANGELOG.md lists the results that have since been corrected"
            )
        for name, value in settings.items():
            if row.get(name, value) != value:
                raise refuse(f"it was made with other settings, {name} = {row[name] or None}, not {value or None}")
        if (point := wanted.get(tuple(row[name] for name in Point._fields))) is None:
            raise refuse(f"line {number} holds a point that is not in this sweep{_other_gusts(row, points)}")
        rows[point] = row
    return rows


def _warn_of_older(path: PathLike | None, rows: Collection[SavedRow]) -> None:
    if versions := [row["jaxpeb_version"] for row in rows if older(row["jaxpeb_version"])]:
        warn(
            f"{path} keeps {len(versions)} rows that jaxpeb {' and '.join(sorted(set(versions)))} measured. "
            "CHANGELOG.md lists the results that have since been corrected; delete such rows to measure them again"
        )


class Checkpoint:
    """A checkpoint holds the rows measured so far.

    It appends each to the file, if there is one, in the latest format.
    """

    def __init__(self, path: PathLike | None, points: Sequence[Point], run: Run, known: dict[Point, SavedRow]) -> None:
        self._path, self._run, self._settings = path, run, _cells(run)
        rows = known | finished_rows(path, points, run)
        _warn_of_older(path, rows.values())
        self.lines = {point: self._line(row) for point, row in rows.items()}
        self.rewrite(list(self.lines))

    def _line(self, row: SavedRow) -> str:
        """Write a row as a line of CSV. No cell holds text of the user's, so none needs quoting."""
        row = self._settings | row | {"format_version": str(FORMAT_VERSION)}
        return ",".join(row[name] for name in _COLUMNS[FORMAT_VERSION, self._run.quantity]) + "\n"

    def add(self, point: Point, cells: list[str]) -> None:
        results = dict(zip((*_results(QUANTITIES[self._run.quantity]), "status"), cells, strict=True))
        self.lines[point] = self._line(_cells(point) | results)
        if self._path is not None:
            with writing(self._path):
                write_through(self._path, "a", self.lines[point])

    def text(self, points: Sequence[Point]) -> str:
        """Return the table of those of these points that are finished, in their order."""
        return _header(FORMAT_VERSION, self._run.quantity) + "".join(self.lines.get(point, "") for point in points)

    def rewrite(self, points: Sequence[Point]) -> None:
        """Replace the file with the table of these points' finished rows, unless it is that already."""
        path, text = self._path, self.text(points)
        if path is not None and not (os.path.exists(path) and Path(path).read_bytes() == text.encode()):
            replace_text(path, text)


@contextmanager
def checkpoint(
    path: PathLike | None, points: Sequence[Point], run: Run, known: dict[Point, SavedRow]
) -> Iterator[Checkpoint]:
    """Open a checkpoint that no other sweep can open meanwhile, and put its rows in order at the end.

    It starts with the `known` rows too. A pipe or a device holds no checkpoint, and gets the finished table.
    """
    if path is not None:
        check_replaceable(path)
    if path is None or is_special(path):
        yield (saved := Checkpoint(None, points, run, known))
        if path is not None:
            replace_text(path, saved.text(points))
        return
    if os.path.exists(path) and os.stat(path).st_nlink > 1:
        raise ValueError(
            f"{path} is left as it is: it has other hard links, so it cannot be rewritten safely. Use a copy"
        )
    with locked(path):
        yield (saved := Checkpoint(path, points, run, known))
        saved.rewrite(points)


def shard_path(out: PathLike, number: int, count: int) -> str:
    """Return the file of one shard, beside the whole."""
    return f"{os.fspath(out)}.shard-{number}-of-{count}"


@contextmanager
def gathered(out: PathLike | None, points: Sequence[Point], run: Run) -> Iterator[dict[Point, SavedRow]]:
    """Give the block the rows of all shards beside `out`.

    Their files are removed once it has ended without an error.
    """
    found = [] if out is None or is_special(out) else sorted(glob.glob(glob.escape(os.fspath(out)) + ".shard-*"))
    shards, rows = [path for path in found if re.search(r"\.shard-\d+-of-\d+$", path)], dict[Point, SavedRow]()
    for path in shards:
        with locked(path):
            rows |= finished_rows(path, points, run)
    yield rows
    for path in shards:
        with suppress(ValueError, FileNotFoundError), locked(path):  # One that has started again meanwhile stays.
            os.unlink(path)
