"""The arrays of a hydrodynamic run, as its reader returns them: checked, and put in the order of the axes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.inputs.door import FINITE, Range
from jaxpeb._base.inputs.labels import is_data_array
from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._flight.gas.fields import SLACK
from jaxpeb._flight.gas.units import in_radians

MOST_CELLS = 2**25
FASTEST = 10  # Kepler speeds, above which a velocity is taken for a fill value
_FILL = "is that a fill value?"
_SPEEDS = Range(-1e19, 1e19, unit=_FILL)
_DENSITIES = Range(1e-25, 1e15, unit=f"{_FILL} A density is over the undisturbed one")
_ANGLES = ("theta", "phi")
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
    """A run, without a third axis along which it has only one cell."""

    axes: list[Axis]
    velocity: list[np.ndarray]  # empty if there is none
    density: np.ndarray | None


def _by_name(name: str, array: Any, axes: Sequence[Any], names: dict[int, str]) -> Any:
    """A DataArray's numbers, with its dimensions in the order of the axes that have names."""
    if not is_data_array(array):
        return array
    order = []
    for k, usual in names.items():
        own = [dim for dim in array.dims if is_data_array(axes[k]) and dim in axes[k].dims]
        known = (usual, f"x{k + 1}", f"x{k + 1}v", *_ALIASES.get(usual, ()))
        order += (own or [dim for dim in array.dims if str(dim).lower() in known])[:1]
    if len(set(order)) == array.ndim == len(names):
        array = array.transpose(*order)
    elif not all(str(dim).startswith("dim_") for dim in array.dims):  # which xarray gives an array without names
        raise ValueError(
            f"the grid's {name} has the dimensions {array.dims}, which cannot be matched with the axes. Name them "
            f"{', '.join(names.values())}, or give its own coordinates as the axes"
        )
    if any(dim in array.indexes and not array.indexes[dim].is_monotonic_increasing for dim in array.dims):
        raise ValueError(f"the coordinates of the grid's {name} must be increasing; use sortby")
    return array.data


def _nodes(name: str, axis: Any) -> np.ndarray:
    if name in _ANGLES:
        axis = in_radians(f"the grid's axis {name}", axis)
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


def _kept(axes: Sequence[Any], fields: Sequence[Any], names: dict[int, Sequence[str]]) -> dict[int, str]:
    """The axes' names, by their place. Readers give a 2D run a third axis of one cell, which is left out."""
    flat = len(axes) == 3 and any(sum(n > 1 for n in np.shape(field)) == 2 for field in fields)
    if not flat or min(map(np.size, axes[1:])) > 2:
        return dict(enumerate(names[len(axes)]))
    if np.size(axes[2]) > 2 and names[3][1] == "theta":
        return {0: "r", 2: "phi"}
    if np.size(axes[2]) > 2:
        raise ValueError("a grid needs two or more cells along both axes in the plane of the orbit")
    if names[3][1] == "theta" and abs(_nodes("phi", axes[1]) - np.pi / 2).max() < np.pi / 2 + SLACK:
        raise ValueError(
            "the grid looks like a run in r and theta, but it needs two or more cells along both axes in the plane of "
            "the orbit. If its second axis is phi, leave out the third"
        )
    return dict(enumerate(names[2]))


def _with_centres(name: str, axis: Axis, centres: Any) -> Axis:
    """With the run's own centres in the place of the midpoints."""
    if centres is None:
        return axis
    if np.shape(centres) != axis.centres.shape:
        raise ValueError(
            f"centres must have {len(axis.centres)} values along {name}, got the shape {np.shape(centres)}"
        )
    nodes = _nodes(name, centres)
    if not ((axis.faces[:-1] < nodes) & (nodes < axis.faces[1:])).all():
        raise ValueError(f"each of the centres along {name} must lie between the faces of its cell")
    return axis._replace(centres=nodes)


def admitted(
    axes: Sequence[Any],
    velocity: Any,
    density: Any,
    names: dict[int, Sequence[str]],
    centres: Sequence[Any] | None = None,
    staggered: bool = False,
) -> Arrays:
    """`names` are those of the axes, by their number."""
    given = [*(() if velocity is None else velocity), *(() if density is None else [density])]
    if not given:
        raise ValueError("a grid needs a velocity or a density")
    kept = _kept(axes, given, names) if len(axes) in names else {}
    if not kept or any(np.ndim(axes[k]) != 1 for k in kept):
        kinds = " or ".join(f"({', '.join(each)})" for each in names.values())
        raise ValueError(f"a grid needs the axes {kinds}, each a list of cell centres or of faces")
    if (count := math.prod(max(len(axes[k]) - 1, 1) for k in kept)) > MOST_CELLS:
        raise ValueError(f"the grid has over {count:,} cells, and may have {MOST_CELLS:,}; crop or thin it")

    def along_kept(name: str, each: Sequence[Any]) -> dict[int, Any]:
        if len(each) not in (len(axes), len(kept)):
            raise ValueError(f"the grid's {name} must be {len(axes)} arrays, one along each axis; got {len(each)}")
        return {k: each[k] for k in kept} if len(each) == len(axes) else dict(enumerate(each))

    fields = {} if velocity is None else {f"velocity {k}": x for k, x in along_kept("velocity", velocity).items()}
    fields |= {} if density is None else {"density": density}
    if len(kept) == 2:
        fields = {name: np.squeeze(x) if np.ndim(x) == 3 else x for name, x in fields.items()}
    nodes = [_nodes(name, axes[k]) for k, name in kept.items()]
    fields = {name: _by_name(name, array, axes, kept) for name, array in fields.items()}
    cells = _cells(fields, tuple(map(len, nodes)), staggered)
    if min(cells) < 2:
        raise ValueError(f"a grid needs two or more cells along both axes in the plane of the orbit, got {cells}")
    grid = list(map(Axis.of, nodes, cells))
    if centres is not None:
        if len(nodes[0]) == cells[0]:
            raise ValueError("with centres, the grid's axes must be the faces of its cells")
        grid = list(map(_with_centres, kept.values(), grid, along_kept("centres", centres).values()))

    def checked(name: str, allowed: Range) -> np.ndarray:
        array = np.asarray(allowed.check(f"the grid's {name}", as_numbers(f"the grid's {name}", fields[name])), float)
        return array[tuple(map(slice, cells))]

    speeds = [checked(name, _SPEEDS) for name in fields if name != "density"]
    return Arrays(grid, speeds, None if density is None else checked("density", _DENSITIES))
