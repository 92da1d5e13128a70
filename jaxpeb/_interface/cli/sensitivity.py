"""This is the command `jaxpeb sensitivity`."""

import argparse

from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._base.inputs.params import Params, params_of
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, listing, progress_bar, report
from jaxpeb._measurements.simulation.sensitivity import ALL_STEPS, sensitivity
from jaxpeb._surrogates.formulas.prediction import slopes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    parser.add_argument("--atol", type=float, default=0.03, metavar="X", help="standard error of each slope (0.03)")
    flags.add_names(parser, "--wrt", "parameters to differentiate by (all)")
    flags.add_quantity(parser, ("epsilon", "rate"))
    flags.add_engine(parser, ALL_STEPS)
    add_gas(parser)
    flags.add_constants(parser)


def run(args: argparse.Namespace) -> None:
    p, key, constants = flags.point(args, quantity_of(args.quantity)), flags.key(args), flags.constants(args)
    wrt = flags.names(args.wrt, Params._fields)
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
            gas=gas_in(args),
            **flags.engine(args),
        )
    prescribed = slopes(p, constants, flags.gas_speeds(args), args.quantity)
    settings = {"atol": args.atol, "method": args.method, "miss_depth": args.miss_depth, "seed": args.seed}
    if args.quantity == "rate":
        settings |= {"quantity": "rate", "turbulence": args.turbulence}
    settings |= flags.given(args, ["gas"])
    machine, ran_on = hardware()
    report(
        args,
        s._asdict() | {"prescription": prescribed, **flags.model(args, p), **settings, **machine},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {ran_on}",
            f"pebbles       {s.n}, {s.unresolved} unresolved",
            f"dln({args.quantity})/dln(x)".ljust(22) + "simulation    prescription",
            *(
                f"  {name:<14}{slope:+.3f} +/- {error:.3f}    {fitted:+.3f}"
                for name, slope, error, fitted in zip(Params._fields, s.slope, s.error, prescribed, strict=True)
                if name in wrt
            ),
        ],
    )
