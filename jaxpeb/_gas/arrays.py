"""The arrays of a hydrodynamic run, as its reader returns them: checked, and put in the order of the axes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._inputs.door import FINITE, Range
from jaxpeb._inputs.labels import is_data_array
from jaxpeb._inputs.quantities import as_numbers

MOST_CELLS = 2**25
FASTEST = 10  # Kepler speeds, above which a velocity is taken for a fill value
_FILL = "is that a fill value?"
_SPEEDS = Range(-1e19, 1e19, unit=_FILL)
_DENSITIES = Range(1e-25, 1e15, unit=f"{_FILL} A density is over the undisturbed one")
_ALIASES = {"theta": ("th",), "phi": ("ph", "azimuth"), "r": ("radius", "rad")}


class Axis(NamedTuple):
    """Of n cells."""

    centres: np.ndarray
    faces: np.ndarray  # n + 1

    @classmethod
    def of(cls, nodes: np.ndarray, cells: int) -> "Axis":
        """From either. Faces are inferred for cells that grow by a constant factor, which may be 1."""
        if len(nodes) > cells:
            return cls((nodes[1:] + nodes[:-1]) / 2, nodes)
        gaps = np.diff(nodes)
        growths = gaps[1:] / gaps[:-1] if cells > 2 else np.ones(1)
        lower = nodes[:-1] - gaps / (1 + np.append(growths[0], growths)[: cells - 1])
        last = 2 * nodes[-2] - lower[-1]
        return cls(nodes, np.r_[lower, last, 2 * nodes[-1] - last])


class Arrays(NamedTuple):
    """A run, without the axes along which it has only one cell."""

    axes: list[Axis]
    velocity: list[np.ndarray]  # empty if there is none
    density: np.ndarray | None


def _by_name(name: str, array: Any, axes: Sequence[Any], names: Sequence[str]) -> Any:
    """A DataArray's numbers, with its dimensions in the order of the axes."""
    if not is_data_array(array):
        return array
    order = []
    for k, (axis, usual) in enumerate(zip(axes, names, strict=True), 1):
        own = [dim for dim in array.dims if is_data_array(axis) and dim in axis.dims]
        known = (usual, f"x{k}", f"x{k}v", *_ALIASES.get(usual, ()))
        order += (own or [dim for dim in array.dims if str(dim).lower() in known])[:1]
    if len(set(order)) == array.ndim == len(axes):
        array = array.transpose(*order)
    elif array.dims != tuple(f"dim_{k}" for k in range(array.ndim)):  # which xarray gives an array without names
        raise ValueError(
            f"the grid's {name} has the dimensions {array.dims}, which cannot be matched with the axes. Name them "
            f"{', '.join(names)}, or give its own coordinates as the axes"
        )
    if any(dim in array.indexes and not array.indexes[dim].is_monotonic_increasing for dim in array.dims):
        raise ValueError(f"the coordinates of the grid's {name} must be increasing; use sortby")
    return array.data


def _nodes(name: str, axis: Any) -> np.ndarray:
    nodes = np.asarray(FINITE.check(f"the grid's axis {name}", axis.data if is_data_array(axis) else axis), float)
    if not (np.diff(nodes) > 0).all():
        raise ValueError(f"the grid's axis {name} must be increasing")
    return nodes


def _cells(fields: dict[str, Any], lengths: tuple[int, ...], staggered: bool) -> tuple[int, ...]:
    """The shape of the cells. A staggered component may have the last face too."""
    shapes = {name: np.shape(array) for name, array in fields.items()}

    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) == len(lengths) and all(
            n > 0 and abs(m - n) <= 1 for m, n in zip(lengths, shape, strict=True)
        )

    cells = tuple(np.min([shape for shape in shapes.values() if fits(shape)] or [lengths], axis=0).tolist())
    for number, (name, shape) in enumerate(shapes.items()):
        with_last = tuple(n + (staggered and k == number) for k, n in enumerate(cells))
        spare = set(np.subtract(lengths, cells).tolist())
        if shape not in (cells, with_last) or not (spare <= {0} or spare <= {1}):
            advice = "; transpose it, as its indices must follow the axes" * fits(shape[::-1])
            raise ValueError(
                f"the grid's {name} has the shape {shape}, which does not fit axes of the lengths {lengths}. They are "
                f"all centres or all faces, without ghost cells{advice}"
            )
    return cells


def admitted(
    axes: Sequence[Any], velocity: Any, density: Any, names: dict[int, Sequence[str]], staggered: bool = False
) -> Arrays:
    """`names` are those of the axes, by their number."""
    if len(axes) not in names or any(np.ndim(axis) != 1 for axis in axes):
        kinds = " or ".join(f"({', '.join(each)})" for each in names.values())
        raise ValueError(f"a grid needs the axes {kinds}, each a list of cell centres or of faces")
    if (count := math.prod(max(len(axis) - 1, 1) for axis in axes)) > MOST_CELLS:
        raise ValueError(f"the grid has over {count:,} cells, and may have {MOST_CELLS:,}; crop or thin it")
    if velocity is not None and len(velocity) != len(axes):
        raise ValueError(f"the grid's velocity must be {len(axes)} arrays, one along each axis; got {len(velocity)}")
    given = {f"velocity {k}": array for k, array in enumerate(() if velocity is None else velocity)}
    if not (given := given | ({} if density is None else {"density": density})):
        raise ValueError("a grid needs a velocity or a density")
    nodes = list(map(_nodes, names[len(axes)], axes))
    given = {name: _by_name(name, array, axes, names[len(axes)]) for name, array in given.items()}
    cells = _cells(given, tuple(map(len, nodes)), staggered)
    kept = [k for k, n in enumerate(cells) if n > 1]
    if [names[len(axes)][k] for k in kept] not in map(list, names.values()):
        raise ValueError(f"a grid needs two or more cells along both axes in the plane of the orbit, got {cells}")

    def checked(name: str, allowed: Range) -> np.ndarray:
        array = np.asarray(allowed.check(f"the grid's {name}", as_numbers(f"the grid's {name}", given[name])), float)
        return array[tuple(map(slice, cells))].squeeze()

    return Arrays(
        [Axis.of(nodes[k], cells[k]) for k in kept],
        [checked(f"velocity {k}", _SPEEDS) for k in kept if velocity is not None],
        None if density is None else checked("density", _DENSITIES),
    )
