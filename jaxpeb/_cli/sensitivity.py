"""`jaxpeb sensitivity`."""

import argparse

from jaxpeb._cli import flags
from jaxpeb._cli.output import listing, progress_bar, report
from jaxpeb._formulas.prediction import predict
from jaxpeb._inputs.params import Params, params_of
from jaxpeb._runtime import devices
from jaxpeb._simulation.sensitivity import ALL_STEPS, sensitivity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    parser.add_argument("--atol", type=float, default=0.03, metavar="X", help="standard error of each slope (0.03)")
    flags.add_names(parser, "--wrt", "parameters to differentiate by (all)")
    flags.add_engine(parser, ALL_STEPS)
    flags.add_constants(parser)


def run(args: argparse.Namespace) -> None:
    p, key, constants = flags.point(args), flags.key(args), flags.constants(args)
    wrt = flags.names(args.wrt, Params._fields)
    with progress_bar("ensembles") as progress:
        s = sensitivity(
            params_of(p),
            key,
            args.atol,
            wrt=wrt,
            r_planet=p.r_planet,
            inflow=p.inflow,
            progress=progress,
            **flags.engine(args),
        )
    prescribed = predict(p, constants).slope
    settings = {"atol": args.atol, "method": args.method, "miss_depth": args.miss_depth, "seed": args.seed}
    report(
        args,
        s._asdict() | {"prescription": prescribed, **flags.model(args, p), **settings, "device": devices.describe()},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {devices.describe()}",
            f"pebbles       {s.n}, {s.unresolved} unresolved",
            "dln(epsilon)/dln(x)   simulation    prescription",
            *(
                f"  {name:<14}{slope:+.3f} +/- {error:.3f}    {fitted:+.3f}"
                for name, slope, error, fitted in zip(Params._fields, s.slope, s.error, prescribed, strict=True)
                if name in wrt
            ),
        ],
    )
