"""This is the command `jaxpeb sensitivity`."""

import argparse

from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._base.inputs.params import Params, params_of
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, listing, progress_bar, report
from jaxpeb._measurements.simulation.options import turbulence_in
from jaxpeb._measurements.simulation.sensitivity import ALL_STEPS, sensitivity
from jaxpeb._surrogates.formulas.prediction import slopes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    parser.add_argument("--atol", type=float, default=0.03, metavar="X", help="standard error of each slope (0.03)")
    flags.add_names(parser, "--wrt", "parameters to differentiate by (all)")
    flags.add_quantity(parser, ("epsilon", "rate", "time"))
    flags.add_engine(parser, ALL_STEPS)
    add_gas(parser)
    flags.add_constants(parser)


def run(args: argparse.Namespace) -> None:
    p, key, constants = flags.point(args, quantity_of(args.quantity)), flags.key(args), flags.constants(args)
    wrt, gas = flags.names(args.wrt, Params._fields), gas_in(args)
    if args.turbulence is None:
        args.turbulence = "isotropic" if args.quantity == "time" else turbulence_in(gas, None)
    with progress_bar("ensembles") as progress:
        s = sensitivity(
            params_of(p),
            key,
            args.atol,
            wrt=wrt,
            r_planet=p.r_planet,
            inflow=p.inflow,
            quantity=args.quantity,
            turbulence=flags.turbulence(args),
            progress=progress,
            gas=gas,
            **flags.engine(args),
        )
    settings = {"atol": args.atol, "method": args.method, "miss_depth": args.miss_depth, "seed": args.seed}
    settings |= flags.given(args, ["quantity", "turbulence", "gas"])
    heading = f"dln({args.quantity})/dln(x)".ljust(22) + "simulation"
    rows = {
        name: f"  {name:<14}{slope:+.3f} +/- {error:.3f}"
        for name, slope, error in zip(Params._fields, s.slope, s.error, strict=True)
        if name in wrt
    }
    if args.quantity == "time":  # The prescription has no time.
        prescribed, settings["r_out"] = None, args.r_out
    else:
        prescribed = slopes(p, constants, flags.gas_speeds(args), args.quantity)
        heading += "    prescription"
        rows = {name: f"{row}    {getattr(prescribed, name):+.3f}" for name, row in rows.items()}
    machine, ran_on = hardware()
    report(
        args,
        s._asdict() | {"prescription": prescribed, **flags.model(args, p), **settings, **machine},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {ran_on}",
            f"pebbles       {s.n}, {s.unresolved} unresolved",
            heading,
            *rows.values(),
        ],
    )
