"""Points in parameter space, with the efficiencies measured at them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpeb._physics.params import Params


class Table(NamedTuple):
    """Columns of equal length.

    Attributes:
        params: the points; a field may be a single number that holds for all rows.
        epsilon: the efficiencies, if measured.
        epsilon_err: their standard errors, if known; for epsilon = 0, the 84% upper limit.
        extra: a file's other columns by name, as numbers where all cells are, else as text.
    """

    params: Params
    epsilon: np.ndarray | None = None
    epsilon_err: np.ndarray | None = None
    extra: Mapping[str, np.ndarray] = MappingProxyType({})
