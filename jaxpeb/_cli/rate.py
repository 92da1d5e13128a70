"""`jaxpeb rate`."""

import argparse
import math
import time
from typing import Any

import jax
import jax.numpy as jnp

from jaxpeb._cli import flags
from jaxpeb._cli.output import listing, progress_bar, report, with_error
from jaxpeb._inputs.measured import RATE
from jaxpeb._inputs.params import params_of
from jaxpeb._physics.prescription import LARGEST_TAU_S, log_rate
from jaxpeb._runtime import devices
from jaxpeb._simulation.simulate import DEFAULT_RTOL, simulate_rate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    flags.add_turbulence(parser)
    flags.add_box(parser)
    flags.add_stopping(parser, DEFAULT_RTOL)
    flags.add_work(parser)
    flags.add_constants(parser)


def run(args: argparse.Namespace) -> None:
    p, key, constants, turbulence = (
        flags.point(args, RATE),
        flags.key(args),
        flags.constants(args),
        flags.turbulence(args),
    )
    keywords: Any = flags.engine(args) | {"turbulence": turbulence, "r_planet": p.r_planet, "inflow": p.inflow}
    started = time.perf_counter()
    with progress_bar("pebbles") as progress:
        r = jax.device_get(simulate_rate(params_of(p), key, progress=progress, **keywords))
    seconds, prescribed = time.perf_counter() - started, math.exp(log_rate(p, constants, flags.gas_speeds(args)))

    settings = {"turbulence": turbulence, "rtol": args.rtol or (None if args.n else DEFAULT_RTOL), "seed": args.seed}
    settings |= {"dtype": jnp.result_type(float).name, "box": args.box}
    measured = f"= {with_error(float(r.rate), float(r.error))} (the integration adds up to 1%)"
    measured = measured if r.hits else f"< {r.upper_limit:.2g} (no hits: upper limit at 95% confidence)"
    report(
        args,
        r._asdict()
        | {"prescription": prescribed, **flags.model(args, p), **settings}
        | {"device": devices.describe(), "seconds": seconds},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {devices.describe()}; {seconds:.1f} s",
            f"pebbles       {r.n}: {r.hits} hits, {r.unresolved} unresolved",
            f"rate          {measured}",
            f"prescription  {prescribed:.4g}{' (does not hold: tau_s > 1)' * (p.tau_s > LARGEST_TAU_S)}",
            "unit          Sigma r^2 Omega",
        ],
    )
