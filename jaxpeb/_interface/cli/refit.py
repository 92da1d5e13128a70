"""This is the command `jaxpeb refit`."""

import argparse
import os
from pathlib import Path

from jaxpeb._base.files.tables import CALIBRATION, parse_table
from jaxpeb._base.files.text import check_replaceable
from jaxpeb._base.physics.prescription import PUBLISHED, Constants
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.output import report, save_figure, say, with_error
from jaxpeb._surrogates.fit.constants import load_constants, save_constants
from jaxpeb._surrogates.fit.refit import DEFAULT_FREE, Fit, refit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", nargs="?", metavar="TABLE", help="(the calibration table of the package)")
    flags.add_names(parser, "--free", f"constants to fit, or all ({' '.join(DEFAULT_FREE)})")
    flags.add_constants(parser)
    parser.add_argument("--out", metavar="FILE", help="save the constants, as JSON")
    flags.add_plot(parser, "the residuals", "residuals.png")


def _check_out(path: str) -> None:
    check_replaceable(path)
    if os.path.isfile(path) and os.path.getsize(path):
        try:
            load_constants(path)
        except ValueError:
            raise ValueError(f"{path} is left as it is: it is not a file of constants") from None


def _lines(fit: Fit, table_name: str) -> list[str]:
    def cell(name: str) -> str:
        if name in fit.fitted:
            return with_error(getattr(fit.constants, name), getattr(fit.errors, name))
        return f"{getattr(fit.constants, name):g} ({'unconstrained' if name in fit.unconstrained else 'fixed'})"

    return [
        f"table         {table_name}: {fit.used.sum()} of {fit.used.size} rows used",
        "constant      published  refitted",
        *(f"  {name:<12}{value:<11g}{cell(name)}" for name, value in PUBLISHED._asdict().items()),
        "correlation " + "".join(f"{name:>8}" for name in fit.fitted),
        *(
            f"  {name:<10}" + "".join(f"{x:8.2f}" for x in row)
            for name, row in zip(fit.fitted, fit.correlation, strict=True)
        ),
        f"scatter       {fit.scatter_before:.3f} before, {fit.scatter_after:.3f} after (68% of |ln(measured/fit)|)",
        f"misfit        {fit.misfit:.3f} (the prescription's own error where f_set = 1, beyond the error bars)",
        f"converged     {'yes' if fit.converged else 'NO'}",
    ]


def run(args: argparse.Namespace) -> int:
    flags.check_plot(args)
    if args.out:
        _check_out(args.out)
    path = args.table or CALIBRATION
    table = parse_table(Path(path).read_bytes(), path)
    if table.epsilon is None and table.rate is None:
        message = f"{path}: missing column epsilon or rate"
        if table.torque is not None:
            message += "; torques need a formula of your own, which jaxpeb.refit takes in Python"
        raise ValueError(message)
    free = Constants._fields if args.free == ["all"] else flags.names(args.free, DEFAULT_FREE)
    fit = refit(table, free, start=flags.constants(args))
    report(args, fit._asdict(), _lines(fit, args.table or "the calibration table"))
    if args.out:
        save_constants(args.out, fit)
        say(f"wrote {args.out}")
    if args.plot:
        from jaxpeb._interface.plots.results import plot_residuals  # matplotlib takes a second to import.

        save_figure(plot_residuals(table, fit), args.plot)
    return 0 if fit.converged else 1
