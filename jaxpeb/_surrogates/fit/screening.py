"""Which rows a fit may take as measurements, by what the table says of their status, their gas and their version."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import combinations

import numpy as np

from jaxpeb._base.inputs.measured import TORQUE, Quantity
from jaxpeb._base.inputs.status import Status, older, words_in
from jaxpeb._base.inputs.table import Table
from jaxpeb._base.physics.point import Point

_PAPERS = "the paper's"
_UNNAMED = "an unnamed one"
_ALIKE = 0.005  # A value that was typed to three digits may be off by this share.
# These rows measure something, but perhaps not what was meant.
_DOUBTS: dict[str, str] = {
    Status.MISMATCH: "their gas was made for other parameters",
    Status.LINGERING: "their gas has not died away at its extent",
}


def _text(cell: object) -> str:
    """Return a cell as text. An empty cell gives "", although a column of them is read as NaN."""
    text = cell.decode() if isinstance(cell, bytes) else str(cell)
    return "" if text in ("nan", "None", "<NA>", "--") else text.strip()


def _texts(table: Table, name: str, count: int) -> list[str] | None:
    """Return a column of `extra` with a cell for each row, if there is one."""
    if (key := next((key for key in table.extra.keys() if str(key).lower() == name), None)) is None:  # noqa: SIM118
        return None
    column = np.asarray(table.extra[key], object)
    if column.size != count:
        try:
            measured = (x for x in (table.epsilon, table.rate, table.torque) if x is not None)
            column = np.broadcast_to(column, np.broadcast(*table.params, *measured).shape).reshape(count)
        except ValueError:
            raise ValueError(f"the column {name} has {column.size} cells, and the table has {count} rows") from None
    return list(map(_text, column.flat))


def _statuses(table: Table, count: int) -> list[set[str]]:
    return [words_in(cell) for cell in _texts(table, "status", count) or [""] * count]


def unmeasured(table: Table, quantity: Quantity, value: np.ndarray, error: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rows that are no measurement, by the reason.

    Unresolved pebbles do no harm if the row shows that they could not move its value by more than its error. Files
    from before there was a status have their amount too.
    """
    statuses = _statuses(table, len(value))
    trapped, unresolved = (np.array([x in words for words in statuses]) for x in (Status.TRAPPED, Status.UNRESOLVED))
    held = np.array([float(cell or 0) for cell in _texts(table, quantity.held, len(value)) or [""] * len(value)])
    if quantity is TORQUE:  # There the amount is a share of the flux.
        held = held * abs(value)
    flown = np.array([float(cell or 1) > 0 for cell in _texts(table, "n", len(value)) or [""] * len(value)])
    return {
        "no pebbles": ~flown,
        "trapped pebbles": trapped,
        "unresolved pebbles, which may change the value by more than its error": np.where(
            held > 0, held > error, unresolved
        ),
        f"{quantity.name} = 0 and no error bar": (value == 0) & (error == 0),
    }


def set_aside(reasons: Mapping[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """Return the rows that meet none of these reasons, and a note on each reason that some meet."""
    used, notes = np.ones(len(next(iter(reasons.values()))), bool), []
    for reason, met in reasons.items():
        if count := (met & used).sum():
            notes.append(f"set aside {count} of {len(used)} rows with {reason}")
        used &= ~met
    return used, notes


def repeats(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Return the rows that equal an earlier one in all these columns, and so are the same measurement."""
    rows = np.column_stack(list(columns))
    return ~np.isin(np.arange(len(rows)), np.unique(rows, axis=0, return_index=True)[1])


def gases_in(table: Table, count: int) -> np.ndarray:
    """Return the gas of each row, which is empty if the table does not say."""
    cells = _texts(table, "gas", count)
    return np.array([""] * count if cells is None else [cell or _PAPERS for cell in cells])


def all_named(gases: np.ndarray) -> np.ndarray:
    """Beside a gas of your own, rows that name none count as another one. Otherwise they may well be the paper's."""
    return gases if np.isin(gases, ["", _PAPERS]).all() else np.where(gases == "", _UNNAMED, gases)


def doubts(table: Table, used: np.ndarray) -> list[str]:
    """Notes on the rows that enter a fit although they need care."""
    statuses = [words for words, kept in zip(_statuses(table, len(used)), used, strict=True) if kept]
    counts = Counter(word for words in statuses for word in words)
    meanings = _DOUBTS | dict.fromkeys(sorted(counts.keys() - set(Status)), "jaxpeb does not know that word")
    notes = [
        f"{counts[word]} of {len(used)} rows with the status {word} are used, although {meaning}"
        for word, meaning in meanings.items()
        if counts[word]
    ]
    old = np.array([older(cell) for cell in _texts(table, "jaxpeb_version", len(used)) or [""] * len(used)])
    if count := (used & old & ~np.isin(gases_in(table, len(used)), ["", _PAPERS])).sum():
        notes.append(
            f"{count} of {len(used)} rows were measured in your own gas by an older jaxpeb. "
            "CHANGELOG.md lists the results that have since been corrected"
        )
    return notes


def _overlap(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether the ranges of two sets of points meet in every parameter."""
    low, high = np.maximum(a.min(axis=0), b.min(axis=0)), np.minimum(a.max(axis=0), b.max(axis=0))
    return bool((low - high <= _ALIKE * abs(low)).all())


def several_gases(p: Point, gases: np.ndarray, may_overlap: bool = False) -> list[str]:
    """Raise if a fit would average two gases. Those that each have their own range, as runs do, get a note."""
    points = {str(gas): np.transpose(p)[gases == gas] for gas in np.unique(gases) if gas}
    for a, b in combinations(points, 2):
        if not may_overlap and _overlap(points[a], points[b]):
            raise ValueError(
                f"the column gas has two gases in the same range of parameters, {a} and {b}, which a fit would "
                "average. Fit each by itself, or remove that column if you know that they are the same gas"
            )
    if len(points) < 2:
        return []
    return [f"the rows come from {len(points)} gases, which the fit joins as if they were one: {', '.join(points)}"]
