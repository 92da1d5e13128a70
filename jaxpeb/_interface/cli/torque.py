"""This is the command `jaxpeb torque`."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp

from jaxpeb._base.inputs.measured import TORQUE
from jaxpeb._base.inputs.params import params_of
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, listing, progress_bar, report, with_error
from jaxpeb._measurements.simulation.options import stopping
from jaxpeb._measurements.simulation.torque import DEFAULT_RTOL, simulate_torque


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    flags.add_precision(parser, DEFAULT_RTOL)
    flags.add_torque(parser)
    flags.add_work(parser)
    flags.add_miss_depth(parser)
    add_gas(parser)


def run(args: argparse.Namespace) -> None:
    p, key = flags.point(args, TORQUE), flags.key(args)
    keywords: Any = flags.engine(args) | flags.torque(args) | {"r_planet": p.r_planet, "inflow": p.inflow}
    started = time.perf_counter()
    with progress_bar("pebbles") as progress:
        t = jax.device_get(simulate_torque(params_of(p), key, progress=progress, gas=gas_in(args), **keywords))
    seconds = time.perf_counter() - started

    settings = {
        "rtol": stopping(args.n, args.rtol, None, DEFAULT_RTOL, args.atol)[0],
        **flags.torque(args),
        **flags.given(args, ["gas"]),
    }
    settings |= {"miss_depth": args.miss_depth, "seed": args.seed, "dtype": jnp.result_type(float).name}
    machine, ran_on = hardware()
    report(
        args,
        t._asdict() | flags.model(args, p) | settings | {**machine, "seconds": seconds},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {ran_on}; {seconds:.1f} s",
            f"pebbles       {t.n}, {t.unresolved} unresolved",
            f"torque        = {with_error(float(t.torque), float(t.error))} (positive drives the planet outward)",
            "unit          Sigma r^4 Omega^2",
        ],
    )
