"""How large the report's jobs are: on a GPU, and in a rehearsal on a CPU."""

from typing import NamedTuple

from jaxpeb._engine import lanes
from jaxpeb._files.tables import CALIBRATION

GRID = CALIBRATION.with_suffix(".toml")
GRID_GOAL = {"rtol": 0.01, "floor": 3e-5, "max_steps": 3e8}


class Sizes(NamedTuple):
    layout: lanes.Layout
    other_lanes: tuple[int, ...]
    blocks: tuple[int, ...]  # of the fused round, on each multiprocessor
    tuned: tuple[str, ...]  # the quantities for which other layouts are tried
    every: int  # of a table's rows, only each so many-th is used
    coarser: float  # multiplies each rtol
    fewer: float  # multiplies each number of pebbles, and each cap on the steps

    def with_lanes(self, count):
        """The queue grows with them, and the parcels stay as they are."""
        capacity = max(self.layout.capacity, 16 * count)
        return self.layout._replace(
            lanes=count, capacity=capacity, parcel=self.layout.parcel * self.layout.capacity / capacity
        )

    @property
    def long_rounds(self):
        return self.layout._replace(steps=2 * self.layout.steps)

    def goal(self, rtol, max_steps, floor=0.0):
        return {"rtol": self.coarser * rtol, "max_steps": self.fewer * max_steps, "floor": floor}


SMALL = lanes.ACCELERATOR._replace(lanes=256, capacity=4096, jobs=4, rounds_per_wait=2, patience=8)
FULL = Sizes(lanes.ACCELERATOR, (2**16, 2**17, 2**18), (2, 3, 4), ("epsilon", "rate"), every=1, coarser=1, fewer=1)
TOY = Sizes(SMALL, (512,), (2,), ("epsilon",), every=10, coarser=10, fewer=2e-4)
