"""This is the command `jaxpeb export`."""

import argparse
import os

from jaxpeb._base.files.text import check_replaceable, replace_text
from jaxpeb._interface.cli.output import report
from jaxpeb._surrogates.export.c import C
from jaxpeb._surrogates.export.fortran import Fortran
from jaxpeb._surrogates.export.head import SIGNATURE
from jaxpeb._surrogates.export.python import Python

_LANGUAGES = {"python": Python, "c": C, "fortran": Fortran}
_HEAD = 1000  # An exported file has its signature within this many characters of its start.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("language", choices=_LANGUAGES)
    parser.add_argument("--out", required=True, metavar="FILE", help="such as pebbles.py, jaxpeb.c or jaxpeb.f90")
    meaning = "tables of rates or efficiencies in your own gas, from which a factor is learnt"
    parser.add_argument("--correction", nargs="+", action="extend", metavar="TABLE", help=meaning)


def run(args: argparse.Namespace) -> None:
    check_replaceable(args.out)
    if os.path.isfile(args.out) and os.path.getsize(args.out):
        with open(args.out, errors="replace") as file:
            if SIGNATURE not in file.read(_HEAD):
                raise ValueError(f"{args.out} is left as it is: it is not a file that `jaxpeb export` has written")
    learnt, lines = None, [f"wrote {args.out}"]
    if args.correction:
        from jaxpeb._surrogates.correction.learn import correction  # It imports JAX, which takes a second.

        learnt = correction(args.correction)
        lines.append(
            f"correction in {', '.join(learnt.varied)}; it predicts 68% of left-out rows to {learnt.scatter:.1%}"
        )
    replace_text(args.out, "\n".join(_LANGUAGES[args.language](learnt).lines()) + "\n")  # type: ignore[attr-defined]
    report(args, {"out": args.out, "language": args.language, "correction": args.correction}, lines)
