"""The host's share of a sweep on the accelerator's path, which a CPU can measure."""

import time
from unittest.mock import patch

from card.clocks import clocked
from card.parts import engine, sweep
from card.sizes import GRID, TOY
from jaxpeb._engine import lanes, program
from jaxpeb._files.grids import read_grid
from jaxpeb._inputs.measured import EPSILON

# The queue and the room for jobs are a GPU's, as they decide what the host moves. Lanes stay on the device.
LAYOUT = lanes.ACCELERATOR._replace(lanes=512)


def host(report):
    title = "The host's milliseconds for the calibration grid at 5%; targets: 1 a point, and 2 a call"
    report.table(
        title, "Quantity", "Points", "Calls", "A point", "A call", "Of that: transfers", "dispatch", "the rest"
    )
    points, runner, dispatch = read_grid(GRID, EPSILON), program.runner, []

    def dispatching(*which):
        def run(*arguments):
            started = time.perf_counter()
            results = runner(*which)(*arguments)  # a CPU returns before it has run the program
            dispatch.append(time.perf_counter() - started)
            return results

        return run

    for quantity in ("epsilon", "rate"):
        with engine("xla", TOY, LAYOUT), patch.object(program, "runner", dispatching):
            sweep(points[:2], quantity=quantity, rtol=0.5)  # compiles
            dispatch.clear()
            with clocked() as spent:
                sweep(points, quantity=quantity, rtol=0.05, floor=3e-5, max_steps=3e5)
        a_point = 1e3 * spent["planning"] / len(points)
        a_call = [1e3 * x / spent["calls"] for x in (spent["transfers"], sum(dispatch), spent["scheduling"])]
        cells = (f"{x:.2f}" for x in (a_point, sum(a_call), *a_call))
        report.row(quantity, len(points), spent["calls"], *cells, ok=a_point < 1 and sum(a_call) < 2)
