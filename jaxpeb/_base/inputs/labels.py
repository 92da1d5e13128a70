"""xarray's named dimensions: arrays are lined up by name on the way in, and get their labels back on the way out."""

import sys
from typing import Any, NamedTuple

import numpy as np


class Labelled(np.ndarray):
    """This array remembers the DataArray that it came from. JAX and NumPy take it as any other array."""

    data_array: Any = None  # An array that is computed from this one does not inherit it.


def is_data_array(value: Any) -> bool:
    """Tell whether the value is a DataArray of xarray, without importing xarray."""
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def labelled(numbers: np.ndarray, data_array: Any) -> Labelled:
    """Mark these numbers as coming from a DataArray. Their axes may differ from its own."""
    array = np.asarray(numbers).view(Labelled)
    array.data_array = data_array
    return array


class Labels(NamedTuple):
    """Labels are the dimensions of several DataArrays together, in order of appearance, and their coordinates."""

    sizes: dict[Any, int]
    coords: dict[Any, Any]

    def put_on(self, array: Any) -> Any:
        """Label what was computed from lined-up arrays, without the dimensions that it does not vary along."""
        shape = (1,) * (len(self.sizes) - np.ndim(array)) + np.shape(array)
        dims = [dim for (dim, size), found in zip(self.sizes.items(), shape, strict=True) if found == size]
        coords = {name: x for name, x in self.coords.items() if set(x.dims) <= set(dims)}
        numbers = np.ma.filled(array, np.nan).reshape([self.sizes[dim] for dim in dims])
        return sys.modules["xarray"].DataArray(numbers, coords, dims)


def lined_up(values: dict[str, Any]) -> tuple[dict[str, Any], Labels | None]:
    """Give the DataArrays among the values axes that broadcast as their names do. Also return their labels, if any."""
    data_arrays = {name: x.data_array for name, x in values.items() if type(x) is Labelled and x.data_array is not None}
    if not data_arrays:
        return values, None
    try:
        sys.modules["xarray"].align(*data_arrays.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the labels of {', '.join(data_arrays)} do not match: {error}") from None
    sizes = {dim: size for data_array in data_arrays.values() for dim, size in data_array.sizes.items()}
    coords = {
        name: x.variable for data_array in reversed(data_arrays.values()) for name, x in data_array.coords.items()
    }
    arranged = {name: labelled(x.variable.set_dims(list(sizes)).values, x) for name, x in data_arrays.items()}
    return values | arranged, Labels(sizes, coords)
