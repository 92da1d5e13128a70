"""The fused round as it compiles for a GPU, which needs the `fused` extra and no card."""

import re
import time
from types import SimpleNamespace

import numpy as np
from gases import SPHERE

import jaxpeb
from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._engine.fused import binaries, cuda, rounds
from jaxpeb._engine.fused.source import source_of
from jaxpeb._flight.common.scales import Settings
from jaxpeb._measurements.simulation.gas import for_gas
from jaxpeb._measurements.simulation.options import sampler_of

H100 = SimpleNamespace(platform="gpu", core_count=132, compute_capability="9.0")


def grid_gas(cells):
    """An outflow and an envelope on a spherical grid."""
    r = np.geomspace(1e-4, 3e-3, cells)
    theta, phi = ((np.arange(cells) + 0.5) * span / cells for span in (np.pi, 2 * np.pi))
    bump = np.exp(-((r / 7e-4) ** 2))[:, None, None] * np.ones((cells,) * 3)
    outflow = 0.01 * r[:, None, None] / 7e-4 * bump * (1 - 3 * np.cos(theta)[None, :, None] ** 2)
    return jaxpeb.grid_gas([r, theta, phi], [outflow, 0 * bump, 0 * bump], 1 + 3 * bump, spherical=True)


def usage(text, card=H100, blocks=rounds.BLOCKS):
    """The registers of the kernel that flies, and the bytes that it spills."""
    options = (*binaries.macros(rounds.layout_on(card, blocks)), "--ptxas-options=-v", "--no-cache")
    log = cuda.build(text, card.compute_capability, *options)[1]
    spilled, registers = re.search(r"function 'fly'.*?(\d+) bytes spill stores.*?Used (\d+) reg", log, re.S).groups()
    return int(registers), int(spilled)


def kernels(report):
    title = f"The fused round for an H100, with {rounds.BLOCKS} blocks on each multiprocessor"
    report.table(title, "Sampler", "Registers", "Bytes spilled", "Seconds to print", "Seconds to compile")
    cases = [(x, None, x) for x in ("epsilon", "rate", "torque")]
    cases += [("rate", SPHERE, "rate in sphere_flow"), ("rate", grid_gas(64), "rate on a spherical grid")]
    cases += [("transit", jaxpeb.gap_gas(), "transit in gap_gas")]
    for quantity, gas, name in cases:
        started = time.perf_counter()
        text = source_of(for_gas(sampler_of(quantity_of(quantity)), Settings(), gas)[0]).text
        printed = time.perf_counter()
        report.row(name, *usage(text), f"{printed - started:.1f}", f"{time.perf_counter() - printed:.1f}")
