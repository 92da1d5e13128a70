"""Dividing a sweep's points: among shards or processes, and among an executor's workers."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Executor, as_completed

import numpy as np

from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._base.physics import disk, prescription
from jaxpeb._base.physics.point import Point
from jaxpeb._engine.lanes import ACCELERATOR
from jaxpeb._measurements.sweep.run import PointResult, Run, measure_batch


def _log_cost(run: Run, p: Point) -> np.ndarray:
    """Estimate ln(cost) well enough to rank points.

    Many laps and rare hits make epsilon dear, and long flights in gusts a rate.
    """
    if not quantity_of(run.quantity).drifting:
        return np.log((1 + 10 * p.tau_s) * (1 + disk.radial_diffusivity(p) / (p.q_p * p.tau_s) ** (2 / 3)))
    laps = (disk.launch_offset(p) + disk.hill_radius(p.q_p)) ** 2 / disk.coupled_drift(p)
    return np.log1p(laps) - 0.5 * np.clip(prescription.log_efficiency(p, prescription.PUBLISHED), -20, 0)


def dealt(run: Run, points: Sequence[Point], hands: int) -> list[list[Point]]:
    """Deal the points to and fro, from the dearest down, so that each hand has about as much work."""
    with np.errstate(all="ignore"):  # The cost is rounded, so that all machines agree.
        cost = np.round(_log_cost(run, Point(*np.reshape(points, (-1, len(Point._fields))).T)), 3)
    shares: list[list[Point]] = [[] for _ in range(hands)]
    for rank, k in enumerate(np.argsort(-cost, kind="stable")):
        turn, hand = divmod(rank, hands)
        shares[-1 - hand if turn % 2 else hand].append(points[k])
    return shares


def on_executor(executor: Executor, batch: int | None, run: Run, points: Sequence[Point]) -> Iterator[PointResult]:
    """Yield the results a batch at a time, and then raise the first failure, if there was one.

    No batch is cancelled for another's failure, as Dask would cancel those that are running too.
    """
    size = min(max(2 * math.isqrt(len(points)), 1), ACCELERATOR.jobs) if batch is None else batch
    futures = {
        executor.submit(measure_batch, run, share) for share in dealt(run, points, math.ceil(len(points) / size))
    }
    failure: BaseException | None = None
    try:
        for future in as_completed(futures):
            futures.remove(future)
            if future.cancelled():
                if failure is None:
                    failure = CancelledError(
                        "the executor has cancelled a batch, as Dask does on a restart. "
                        "The same call resumes from `out`"
                    )
            elif future.exception() is None:
                yield from future.result()
            elif failure is None:
                failure = future.exception()
        if failure:
            raise failure
    finally:
        for future in futures:
            future.cancel()
