"""A sweep's CSV file, which is also its checkpoint."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from jaxpeb._ensemble.estimate import Result
from jaxpeb._files.tables import FORMAT_VERSION
from jaxpeb._files.text import PathLike, check_writable, replace_text
from jaxpeb._physics.params import Params
from jaxpeb._studies.sweep import Run
from jaxpeb._version import __version__

_MEASURED = ("epsilon", "epsilon_err", *Result._fields[2:])
COLUMNS = (*Params._fields, *_MEASURED, *Run._fields, "jaxpeb_version", "format_version")
HEADER = ",".join(COLUMNS) + "\n"


def _texts(values: Sequence[object]) -> list[str]:
    # str gives the shortest text that reads back as the same float32 or float64.
    return ["" if value is None else str(value) for value in values]


def format_row(point: Params, result: Result, run: Run) -> str:
    """One line of the file. No cell holds text of the user's, so none needs quoting."""
    return ",".join(_texts((*point, *(x[()] for x in result), *run, __version__, FORMAT_VERSION))) + "\n"


def format_table(points: Sequence[Params], rows: dict[Params, str]) -> str:
    """The finished file."""
    return HEADER + "".join(rows[point] for point in points)


def _finished_rows(path: PathLike, text: str, points: Sequence[Params], run: Run) -> dict[Params, str]:
    """The whole rows of an earlier run of this sweep; an error for anything else."""

    def refuse(reason: str) -> ValueError:
        return ValueError(f"{path} is left as it is: {reason}. Choose another output, or remove it")

    if not HEADER.startswith(text[: len(HEADER)]):
        raise refuse("it is not a sweep's output, or another program has saved it")
    wanted = {",".join(_texts(point)): point for point in points}
    expected = dict(zip(Run._fields, _texts(run), strict=True)) | {"format_version": str(FORMAT_VERSION)}
    rows = {}
    for number, line in enumerate(text.split("\n")[1:-1], 2):
        cells = line.split(",")
        if len(cells) != len(COLUMNS):
            raise refuse(f"line {number} is damaged")
        found = dict(zip(COLUMNS, cells, strict=True))
        for name, value in expected.items():
            if found[name] != value:
                raise refuse(f"it was made with other settings, {name} = {found[name] or None}, not {value or None}")
        point = wanted.get(",".join(cells[: len(Params._fields)]))
        if point is None:
            raise refuse(f"line {number} holds a point that is not in this sweep")
        rows[point] = line + "\n"
    return rows


class Checkpoint:
    """The rows measured so far, appended to the file, if there is one, as they come."""

    def __init__(self, path: PathLike | None, points: Sequence[Params], run: Run) -> None:
        self.rows: dict[Params, str] = {}
        self._path, self._points = path, points
        if path is not None:
            text = Path(path).read_bytes().decode(errors="replace") if Path(path).exists() else ""
            self.rows = _finished_rows(path, text, points, run)
            if not text.endswith("\n"):  # new, or cut off in the middle of a line
                replace_text(path, HEADER + "".join(self.rows.values()))

    def add(self, point: Params, row: str) -> None:
        self.rows[point] = row
        if self._path is not None:
            with open(self._path, "a", encoding="utf-8", newline="") as file:
                file.write(row)
                file.flush()
                os.fsync(file.fileno())

    def finish(self) -> str:
        """Put the rows in the order of the points, and return the text."""
        text = format_table(self._points, self.rows)
        if self._path is not None and Path(self._path).read_bytes() != text.encode():
            replace_text(self._path, text)
        return text


@contextmanager
def checkpoint(path: PathLike | None, points: Sequence[Params], run: Run) -> Iterator[Checkpoint]:
    """A checkpoint that no other sweep can open meanwhile. The lock ends with the process."""
    if path is None:
        yield Checkpoint(None, points, run)
        return
    check_writable(path)
    target = Path(path).resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{path} is left as it is: another sweep is writing it") from None
    try:
        yield Checkpoint(path, points, run)
    finally:
        with suppress(OSError):  # while it is held: filelock notices a lock file that has gone
            os.unlink(lock.lock_file)
        lock.release()
