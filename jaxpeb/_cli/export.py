"""`jaxpeb export`."""

import argparse
import os

from jaxpeb._cli.output import report
from jaxpeb._export.c import C
from jaxpeb._export.fortran import Fortran
from jaxpeb._export.functions import SIGNATURE
from jaxpeb._export.python import Python
from jaxpeb._files.text import check_replaceable, replace_text

_LANGUAGES = {"python": Python, "c": C, "fortran": Fortran}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("language", choices=_LANGUAGES)
    parser.add_argument("--out", required=True, metavar="FILE", help="such as pebbles.py, jaxpeb.c or jaxpeb.f90")


def run(args: argparse.Namespace) -> None:
    check_replaceable(args.out)
    if os.path.isfile(args.out) and os.path.getsize(args.out):
        with open(args.out, errors="replace") as file:
            if SIGNATURE not in file.read(1000):
                raise ValueError(f"{args.out} is left as it is: it is not a file that `jaxpeb export` has written")
    replace_text(args.out, "\n".join(_LANGUAGES[args.language]().lines()) + "\n")  # type: ignore[attr-defined]
    report(args, {"out": args.out, "language": args.language}, [f"wrote {args.out}"])
