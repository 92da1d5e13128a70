"""`sweep`: from points, given or read, to a table of results, saved as it grows."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._ensemble.ensemble import Progress
from jaxpeb._ensemble.estimate import Result
from jaxpeb._ensemble.options import stopping
from jaxpeb._ensemble.precision import MAX_STEPS
from jaxpeb._ensemble.simulate import HYBRID_CAVEAT, beyond_hybrid
from jaxpeb._files.grids import MOST_POINTS, read_grid
from jaxpeb._files.results import checkpoint, format_row
from jaxpeb._files.tables import parse_table, read_table
from jaxpeb._files.text import PathLike
from jaxpeb._physics.params import Params, as_arrays
from jaxpeb._physics.ranges import check_params, describe_validated, unvalidated, warn
from jaxpeb._studies.cluster import Cluster, is_distributed
from jaxpeb._studies.sweep import Run, measure_all
from jaxpeb._studies.table import Table

DEFAULT_RTOL = 0.02
Points = PathLike | Table | Params | Sequence[Params]


def _columns(source: Points) -> Params:
    """The points as flat float64 arrays."""
    if isinstance(source, str | os.PathLike):
        source = read_grid(source) if Path(source).suffix.lower() == ".toml" else read_table(source)
    if isinstance(source, Table):
        source = source.params
    if not isinstance(source, Params):
        if not isinstance(source, Sequence) or not source or not all(isinstance(p, Params) for p in source):
            raise TypeError("points must be a path, a Table, a Params of arrays, or a non-empty list of Params")
        source = Params(*map(np.array, zip(*source, strict=True)))
    size = math.prod(np.broadcast_shapes(*map(np.shape, source)))
    if not 0 < size <= MOST_POINTS:
        raise ValueError(f"there are {size:,} points; a sweep takes from 1 to {MOST_POINTS:,} (a million)")
    check_params(source)
    check_params(as_arrays(source))
    return Params(*(np.asarray(x, float).ravel() + 0.0 for x in np.broadcast_arrays(*source)))  # -0.0 is 0.0


def _warn_of_setup(columns: Params, run: Run) -> None:
    for name, outside in unvalidated(columns).items():
        warn(f"{outside.sum()} of {outside.size} points have {name} {describe_validated(name)}")
    if run.method == "hybrid" and beyond_hybrid(columns).any():
        warn(HYBRID_CAVEAT)


def _warn_of_results(table: Table, run: Run) -> None:
    assert table.epsilon is not None
    assert table.epsilon_err is not None
    total = len(table.epsilon)
    if count := np.count_nonzero(table.extra["unresolved"]):
        warn(f"{count} of {total} points have unresolved pebbles: see the column unresolved_fraction")
    if count := np.count_nonzero(table.extra["hits"] == 0):
        warn(f"{count} of {total} points have no hits: see the column upper_limit")
    if run.rtol is not None:
        short = (table.epsilon_err > run.rtol * (1 + 1e-6) * table.epsilon) & (table.extra["upper_limit"] >= run.floor)
        if short.any():
            warn(f"{short.sum()} of {total} points were stopped by the cap on work before reaching rtol = {run.rtol:g}")


def _fill(
    out: PathLike | None,
    points: list[Params],
    run: Run,
    measure: Callable[[list[int]], Iterator[tuple[int, Result]]],
    progress: Progress | None,
) -> Table:
    report = progress or (lambda done, total: None)
    first = {point: k for k, point in reversed(list(enumerate(points)))}  # a repeated point is measured once
    with checkpoint(out, points, run) as saved:
        report(len(saved.rows), len(first))
        for k, result in measure(sorted(k for point, k in first.items() if point not in saved.rows)):
            saved.add(points[k], format_row(points[k], result, run))
            report(len(saved.rows), len(first))
        table = parse_table(saved.finish(), out or "sweep")
    _warn_of_results(table, run)
    return table


def sweep(
    points: Points,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    n: int | None = None,
    rtol: float | None = None,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str | None = None,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
) -> Table | None:
    """Run `simulate` at many points, on every core, device and `jax.distributed` process.

    Args:
        points: a TOML grid or a table by its path, a `Table`, a list of `Params`, or one `Params`
            of arrays that broadcast.
        out: a CSV file that receives each point as it finishes. If it holds part of this sweep,
            the sweep resumes; if it holds anything else, it is refused.
        seed: with a point's values, it decides that point's random stream.
        rtol: as in `simulate`, but 0.02 if `n` is not given either.
        progress: called with the points done and the points in all.
        n, method, miss_depth, sampling, max_steps, floor: as in `simulate`, for each point.

    Returns:
        The table; under `jax.distributed`, None in every process but the first.
    """
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be a path, got {out!r}; a sweep takes seed=..., not a key")
    rtol, sampling = stopping(n, rtol, sampling, DEFAULT_RTOL)
    run = Run(method, sampling, rtol, n, max_steps, floor, miss_depth, jnp.result_type(float).name, seed).checked()
    columns = _columns(points)
    _warn_of_setup(columns, run)
    listed = [Params(*row) for row in np.transpose(columns).tolist()]
    if not is_distributed():
        return _fill(out, listed, run, partial(measure_all, run, listed), progress)

    cluster = Cluster(run, listed)
    if jax.process_index() > 0:
        cluster.follow()
        return None
    try:
        table = _fill(out, listed, run, cluster.lead, progress)
    except BaseException as error:
        cluster.end(str(error) or type(error).__name__)
        raise
    cluster.end()
    return table
