"""`sweep`: from points, given or read, to a table of results, saved as it grows."""

import os
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxpeb._engine.scheduler import Progress
from jaxpeb._files.tables import parse_table
from jaxpeb._files.text import PathLike
from jaxpeb._fit.table import Table
from jaxpeb._inputs.door import admit, beyond
from jaxpeb._inputs.ranges import POSSIBLE, VALIDATED, describe_validated
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.point import Point, Real
from jaxpeb._sampling.estimate import Result
from jaxpeb._sampling.stopping import MAX_STEPS
from jaxpeb._simulation.options import stopping, warn_of_hybrid
from jaxpeb._sweep import membership
from jaxpeb._sweep.checkpoint import checkpoint
from jaxpeb._sweep.cluster import Job, Leader, follow
from jaxpeb._sweep.points import Points, as_columns, read_points
from jaxpeb._sweep.run import Run, measure_all

DEFAULT_RTOL = 0.02


def _warn_of_setup(columns: Point, run: Run) -> None:
    given = admit(columns._asdict(), POSSIBLE)
    for name in given.outside(VALIDATED):
        outside = beyond(given.values[name], *VALIDATED[name])
        warn(f"{outside.sum()} of {outside.size} points have {name} {describe_validated(name)}")
    if run.method == "hybrid":
        warn_of_hybrid(given)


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
    job: Job,
    out: PathLike | None,
    measure: Callable[[Job, Sequence[int]], Iterator[tuple[int, Result]]],
    progress: Progress | None,
) -> Table:
    (run, points), report = job, progress or (lambda done, total: None)
    first = {point: k for k, point in reversed(list(enumerate(points)))}  # a repeated point is measured once
    with checkpoint(out, points, run) as saved:
        report(len(saved.lines), len(first))
        for k, result in measure(job, sorted(k for point, k in first.items() if point not in saved.lines)):
            saved.add(points[k], result)
            report(len(saved.lines), len(first))
    table = parse_table(saved.text().encode(), out or "sweep")
    _warn_of_results(table, run)
    return table


def prepared(
    columns: Point,
    *,
    seed: int,
    method: str,
    miss_depth: float,
    max_steps: float,
    n: int | None = None,
    rtol: float | None = None,
    sampling: str | None = None,
    floor: float = 0.0,
) -> Job:
    """The checked settings, and the list of points."""
    rtol, sampling = stopping(n, rtol, sampling, DEFAULT_RTOL)
    run = Run(method, sampling, rtol, n, max_steps, floor, miss_depth, jnp.result_type(float).name, seed).checked()
    _warn_of_setup(columns, run)
    return run, [Point(*row) for row in np.transpose(columns).tolist()]


def carry_out(
    prepare: Callable[[], Job], out: PathLike | None, member: membership.Member | None, progress: Progress | None
) -> Table | None:
    """A sweep, alone or as a member of a job. Members meet before they `prepare`, so that all hear of a failure."""
    if member is None:
        return _fill(prepare(), out, lambda job, todo: measure_all(*job, todo), progress)
    if member.number:
        follow(member, prepare)
        return None
    with Leader(member) as leader:
        return _fill(prepare(), out, leader.measure, progress)


def sweep(
    points: Points,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    n: int | None = None,
    rtol: float | None = None,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str | None = None,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
    distributed: bool = False,
) -> Table | None:
    """Run `simulate` at many points, on every core or GPU, and if asked on every task of a job.

    `n`, `method`, `miss_depth`, `sampling`, `max_steps` and `floor` are those of `simulate`, for each point.

    Args:
        points: a TOML grid or a table by its path, a `Table`, a list of `Params`, or one `Params`
            of arrays that broadcast.
        out: a CSV file that receives each point as it finishes. If it holds part of this sweep,
            the sweep resumes; if it holds anything else, it is refused.
        seed: with a point's values, it decides that point's random stream.
        rtol: as in `simulate`, but 0.02 if `n` is not given either.
        progress: called with the points done and the points in all.
        r_planet: as in `simulate`, if the points have no such column. An array broadcasts with them.
        inflow: likewise.
        distributed: share the points with the other tasks of a Slurm or Open MPI job, which all make
            this call. Processes that `jax.distributed.initialize` has joined do so in any case.

    Returns:
        The table, with `r_planet` and `inflow` in its `extra`; None in every process but the first.
    """
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be a path, got {out!r}; a sweep takes seed=..., not a key")

    def prepare() -> Job:
        columns = as_columns(read_points(points), r_planet, inflow)
        return prepared(
            columns,
            seed=seed,
            method=method,
            miss_depth=miss_depth,
            max_steps=max_steps,
            n=n,
            rtol=rtol,
            sampling=sampling,
            floor=floor,
        )

    return carry_out(
        prepare, out, membership.by_jax() or (membership.by_scheduler() if distributed else None), progress
    )
