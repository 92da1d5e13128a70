"""Sweep grids in TOML."""

import itertools
import math
import random
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxpeb._base.files.text import PathLike, check_keys, read_text
from jaxpeb._base.inputs.choices import check_count
from jaxpeb._base.inputs.measured import EPSILON, Quantity
from jaxpeb._base.inputs.params import REQUIRED, Params
from jaxpeb._base.physics.point import Point

MOST_POINTS = 1_000_000
_KEYS = (*Point._fields, "sample")


class _LogRange(NamedTuple):
    start: float
    stop: float
    num: int | None

    def at(self, fraction: float, digits: int) -> float:
        # Rounded, so that the point, and with it the random stream, is the same on every machine.
        return float(f"{self.start * (self.stop / self.start) ** fraction:.{digits}g}")


GridAxis = list[float] | _LogRange


def _number(name: str, value: Any, quantity: Quantity) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{name} must be a number, a list of numbers or {{start, stop, num}}; got {value!r}")
    quantity.possible[name].check(name, float(value))
    return float(value)


def _axis(name: str, value: Any, sampled: bool, quantity: Quantity) -> GridAxis:
    if not isinstance(value, dict):
        if value == []:
            raise ValueError(f"{name} is an empty list")
        return [_number(name, item, quantity) for item in (value if isinstance(value, list) else [value])]
    keys = ("start", "stop") if sampled else ("start", "stop", "num")
    check_keys(f"the range of {name}", value, keys)
    if missing := [key for key in keys if key not in value]:
        raise ValueError(f"the range of {name} lacks {', '.join(missing)}")
    start, stop = (_number(name, value[key], quantity) for key in ("start", "stop"))
    if start * stop <= 0:
        raise ValueError(f"the ends of the log range of {name} must have the same sign, and not be 0")
    return _LogRange(start, stop, None if sampled else check_count(f"num of {name}", value["num"], least=2))


class _Block(NamedTuple):
    axes: list[GridAxis]
    sample: int | None
    unstated: dict[str, float]  # These values are filled in afterwards, so that they take no random numbers.

    def size(self) -> int:
        if self.sample:
            return self.sample
        return math.prod(len(axis) if isinstance(axis, list) else axis.num or 1 for axis in self.axes)

    def points(self, stream: random.Random) -> list[Point]:
        def values(axis: GridAxis) -> list[float]:
            if isinstance(axis, list):
                return axis
            assert axis.num
            return [axis.at(k / (axis.num - 1), digits=6) for k in range(axis.num)]

        def pick(axis: GridAxis) -> float:
            fraction = stream.random()  # The one method whose sequence Python guarantees.
            return axis[int(fraction * len(axis))] if isinstance(axis, list) else axis.at(fraction, digits=3)

        if self.sample:
            # A 0 beside `Params` takes no random number, so older grids keep their points.
            drawn = [k < len(Params._fields) or axis != [0.0] for k, axis in enumerate(self.axes)]
            return [
                Point(*(pick(axis) if x else 0.0 for axis, x in zip(self.axes, drawn, strict=True)))
                for _ in range(self.sample)
            ]
        return list(itertools.starmap(Point, itertools.product(*map(values, self.axes))))


def _block(entries: dict[str, Any], quantity: Quantity, defaults: Mapping[str, float]) -> _Block:
    if missing := [name for name in REQUIRED if name not in entries]:
        raise ValueError(f"no value for {', '.join(missing)}")
    sample = check_count("sample", entries["sample"]) if "sample" in entries else None
    unstated = {name: value for name, value in defaults.items() if name not in entries}
    entries = Point._field_defaults | entries
    axes = [_axis(name, entries[name], sample is not None, quantity) for name in Point._fields]
    return _Block(axes, sample, unstated)


def _blocks(document: dict[str, Any], quantity: Quantity, defaults: Mapping[str, float]) -> list[_Block]:
    check_keys("top level", document, (*_KEYS, "grid"))
    grids = document.pop("grid", {})
    grids = grids if isinstance(grids, list) else [grids]
    if not grids or not all(isinstance(grid, dict) for grid in grids):
        raise ValueError("grid must be a [grid] table or [[grid]] tables")
    for number, grid in enumerate(grids, 1):
        check_keys(f"grid {number}", grid, _KEYS)
    return [_block(document | grid, quantity, defaults) for grid in grids]


def read_grid(path: PathLike, quantity: Quantity = EPSILON, **defaults: float) -> list[Point]:
    """Return the points of a grid file (see docs/formats.md), each once. `defaults` replace those of `Point`."""
    text = read_text(path)
    try:
        blocks = _blocks(tomllib.loads(text), quantity, defaults)
        if (size := sum(block.size() for block in blocks)) > MOST_POINTS:
            raise ValueError(f"the grid has {size:,} points; a sweep takes at most {MOST_POINTS:,} (a million)")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    stream = random.Random(0)
    return list(dict.fromkeys(point._replace(**block.unstated) for block in blocks for point in block.points(stream)))
