"""This is the command `jaxpeb vertical`."""

import argparse

import jax

from jaxpeb._base.inputs.params import STANDARD
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.output import listing, report, save_figure, with_error
from jaxpeb._measurements.transport.profiles import layered_profile
from jaxpeb._measurements.transport.vertical import FORMS, METHODS, vertical

_FIELDS = ("tau_s", "alpha_z", "t_corr")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_fields(parser, _FIELDS, alpha_z="vertical diffusivity", tau_s="Stokes number; 0 gives tracers")
    parser.add_argument("--method", choices=METHODS, default="seom", help="(seom)")
    parser.add_argument("--form", choices=FORMS, default="ito", help="of the SCA (ito)")
    parser.add_argument(
        "--alpha-surface",
        type=float,
        metavar="X",
        help="use the layered profile, from --alpha-z in the midplane to X above two scale heights (the paper: 0.1)",
    )
    parser.add_argument("-n", "--n", type=float, help="number of particles (4096)")
    parser.add_argument("--duration", type=float, metavar="X", help="in 1/Omega (40 relaxation times)")
    parser.add_argument("--dt", type=float, metavar="X", help="longest step, in 1/Omega (from the time scales)")
    flags.add_seed(parser)
    flags.add_plot(parser, "the histogram and some paths", "vertical.png")


def run(args: argparse.Namespace) -> None:
    flags.check_plot(args)
    model = {name: getattr(STANDARD, name) for name in _FIELDS} | flags.given(args, (*_FIELDS, "alpha_surface"))
    alpha_z = model["alpha_z"] if args.alpha_surface is None else layered_profile(model["alpha_z"], args.alpha_surface)
    settings = flags.given(args, ("method", "form", "n", "duration", "dt"))
    if args.method != "sca":
        del settings["form"]
    r = jax.device_get(vertical(model["tau_s"], alpha_z, flags.key(args), t_corr=model["t_corr"], **settings))
    settings["seed"] = args.seed
    report(
        args,
        r._asdict() | {"params": model, **settings},
        [
            f"model         {listing(model)}",
            f"settings      {listing(settings)}",
            f"scale_height  = {with_error(float(r.scale_height), float(r.error))} (rms z over H_gas)",
        ],
    )
    if args.plot:
        from jaxpeb._interface.plots.results import plot_vertical  # matplotlib takes a second to import.

        save_figure(plot_vertical(r, listing(model)), args.plot)
