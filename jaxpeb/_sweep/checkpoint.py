"""A sweep's CSV file, which is also its checkpoint."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxpeb._files.locks import locked
from jaxpeb._files.tables import FORMAT_VERSION
from jaxpeb._files.text import PathLike, check_replaceable, is_special, replace_text
from jaxpeb._inputs.params import Params
from jaxpeb._physics.point import BESIDE, Point
from jaxpeb._sampling.estimate import Result
from jaxpeb._sweep.run import Run
from jaxpeb._version import __version__

_REST = ("epsilon", "epsilon_err", *Result._fields[2:], *Run._fields, "jaxpeb_version", "format_version")
_COLUMNS = {1: (*Params._fields, *_REST), 2: (*Point._fields, *_REST)}  # by format version

Row = dict[str, str]


def _cells(names: Sequence[str], values: Sequence[object]) -> Row:
    # str gives the shortest text that reads back as the same float32 or float64.
    return {name: "" if value is None else str(value) for name, value in zip(names, values, strict=True)}


def _header(version: int) -> str:
    return ",".join(_COLUMNS[version]) + "\n"


def _line(row: Row, version: int) -> str:
    """No cell holds text of the user's, so none needs quoting."""
    return ",".join(str(version) if name == "format_version" else row[name] for name in _COLUMNS[version]) + "\n"


def _finished_rows(path: PathLike, text: str, points: Sequence[Point], run: Run) -> tuple[dict[Point, Row], int]:
    """The whole rows of an earlier run of this sweep, and their format version; an error for anything else."""

    def refuse(reason: str) -> ValueError:
        return ValueError(f"{path} is left as it is: {reason}. Choose another output, or remove it")

    versions = [version for version in _COLUMNS if _header(version).startswith(text[: len(_header(version))])]
    if not versions:
        raise refuse("it is not a sweep's output, or another program has saved it")
    version, rows = max(versions), {}
    wanted = {tuple(map(str, point)): point for point in points}
    expected = _cells((*Run._fields, "format_version"), (*run, version))
    for number, line in enumerate(text.split("\n")[1:-1], 2):
        cells = line.split(",")
        if len(cells) != len(_COLUMNS[version]):
            raise refuse(f"line {number} is damaged")
        row = dict.fromkeys(BESIDE, "0.0") | dict(zip(_COLUMNS[version], cells, strict=True))
        for name, value in expected.items():
            if row[name] != value:
                raise refuse(f"it was made with other settings, {name} = {row[name] or None}, not {value or None}")
        point = wanted.get(tuple(row[name] for name in Point._fields))
        if point is None:
            raise refuse(f"line {number} holds a point that is not in this sweep")
        rows[point] = row
    return rows, version


class Checkpoint:
    """The rows measured so far, appended to the file, if there is one, as they come.

    A file of version 1 stays so, unless a point needs the columns of version 2.
    """

    def __init__(self, path: PathLike | None, points: Sequence[Point], run: Run) -> None:
        self._path, self._points, self._run = path, points, run
        text = Path(path).read_bytes().decode(errors="replace") if path is not None and Path(path).exists() else ""
        rows, found = _finished_rows(path or "", text, points, run)
        self._version = FORMAT_VERSION if any(point.r_planet or point.inflow for point in points) else found
        self.lines = {point: _line(row, self._version) for point, row in rows.items()}
        if path is not None and (self._version != found or not text.endswith("\n")):  # also if new, or cut off
            replace_text(path, _header(self._version) + "".join(self.lines.values()))

    def add(self, point: Point, result: Result) -> None:
        row = _cells(_COLUMNS[FORMAT_VERSION], (*point, *(x[()] for x in result), *self._run, __version__, None))
        self.lines[point] = _line(row, self._version)
        if self._path is not None:
            with open(self._path, "a", encoding="utf-8", newline="") as file:
                file.write(self.lines[point])
                file.flush()
                os.fsync(file.fileno())

    def text(self) -> str:
        """The finished table, in the order of the points."""
        return _header(self._version) + "".join(self.lines[point] for point in self._points)


@contextmanager
def checkpoint(path: PathLike | None, points: Sequence[Point], run: Run) -> Iterator[Checkpoint]:
    """A checkpoint that no other sweep can open meanwhile, and whose rows are put in order at the end.

    A pipe or a device holds no checkpoint, and gets the finished table.
    """
    if path is not None:
        check_replaceable(path)
    if path is None or is_special(path):
        yield (saved := Checkpoint(None, points, run))
        if path is not None:
            replace_text(path, saved.text())
        return
    if os.path.exists(path) and os.stat(path).st_nlink > 1:
        raise ValueError(
            f"{path} is left as it is: it has other hard links, so it cannot be rewritten safely. Use a copy"
        )
    with locked(path):
        yield (saved := Checkpoint(path, points, run))
        if Path(path).read_bytes() != saved.text().encode():
            replace_text(path, saved.text())
