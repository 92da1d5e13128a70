"""How large the report's jobs are: on a GPU, and in a rehearsal on a CPU."""

from typing import NamedTuple

from jaxpeb._base.files.tables import CALIBRATION
from jaxpeb._engine import lanes

GRID = CALIBRATION.with_suffix(".toml")
GRID_GOAL = {"rtol": 0.01, "floor": 3e-5, "max_steps": 3e8}


class Sizes(NamedTuple):
    layout: lanes.Layout  # of XLA's round
    variants: tuple[dict, ...]  # of the fused round's layout, to be compared
    every: int  # of a table's rows, only each so many-th is used
    coarser: float  # multiplies each rtol
    fewer: float  # multiplies each number of pebbles or points, and each cap on the steps

    def goal(self, rtol, max_steps, floor=0.0):
        return {"rtol": self.coarser * rtol, "max_steps": self.fewer * max_steps, "floor": floor}


SMALL = lanes.ACCELERATOR._replace(lanes=64, capacity=4096, jobs=4, rounds_per_wait=2, patience=8)
_VARIANTS = ({}, {"blocks": 2}, {"blocks": 4}, {"steps": 6}, {"steps": 24}, {"capacity": 2**22}, {"patience": 16})
FULL = Sizes(lanes.ACCELERATOR, _VARIANTS, every=1, coarser=1, fewer=1)
TOY = Sizes(SMALL, ({}, {"steps": 6}), every=10, coarser=10, fewer=2e-4)
