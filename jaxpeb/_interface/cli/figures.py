"""This is the command `jaxpeb figures`."""

import argparse
from functools import cache
from pathlib import Path
from typing import Any

from jaxpeb._base.files.tables import DATA, calibration_table, read_table
from jaxpeb._base.inputs.choices import checked_names
from jaxpeb._base.inputs.table import Table
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.output import progress_bar, report, save_figure
from jaxpeb._measurements.sweep.sweep import sweep

NAMES = ("tracers", "particle-distr", "diffz", "standard", "outer", "qpvar", "inclin", "fset", "xu")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="figures", metavar="FOLDER", help="(figures)")
    flags.add_names(parser, "--only", f"some of {' '.join(NAMES)}")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png", help="(png)")
    parser.add_argument(
        "--recompute", action="store_true", help="measure the points anew, instead of using the package's tables"
    )
    parser.add_argument("--rtol", type=float, default=0.05, metavar="X", help="relative error under --recompute (0.05)")
    flags.add_seed(parser)


def run(args: argparse.Namespace) -> None:
    from jaxpeb._interface.plots import (
        efficiencies,
        hill_rates,
        prescription,
        transport,  # matplotlib takes a second to import.
    )

    names, key, folder = checked_names("--only", flags.names(args.only, NAMES), NAMES), flags.key(args), Path(args.out)
    folder.mkdir(parents=True, exist_ok=True)
    stored = cache(calibration_table)

    def table(name: str) -> Table:
        rates = name == "xu"
        if not args.recompute:
            return read_table(DATA / "xu.csv") if rates else stored()
        points = hill_rates.points() if rates else efficiencies.points(name, stored())
        options: Any = {"quantity": "rate"} if rates else {"floor": efficiencies.FLOOR}
        with progress_bar("points", log=True) as progress:
            measured = sweep(
                points, folder / f"{name}.csv", seed=args.seed, rtol=args.rtol, progress=progress, **options
            )
        assert measured is not None
        return measured

    files = []
    for name in names:
        if name in transport.FIGURES:
            figure = transport.FIGURES[name](key)
        elif name == "fset":
            figure = prescription.fset()
        elif name == "xu":
            figure = hill_rates.draw(table(name))
        else:
            figure = efficiencies.draw(name, table(name))
        files.append(str(folder / f"{NAMES.index(name) + 1}-{name}.{args.format}"))
        save_figure(figure, files[-1])
    report(args, {"files": files}, [f"{len(files)} of {len(NAMES)} figures in {folder}"])
