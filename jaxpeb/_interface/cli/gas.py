"""--gas FILE.py:NAME, which gives a command a user's own gas."""

import argparse
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxpeb._flight.gas.gap import gap_gas
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.gas.traced import code_and_numbers


def add_gas(parser: argparse.ArgumentParser) -> None:
    """Add --gas."""
    meaning = "run this Python file, and use its jaxpeb.Gas of that name; or gap, for Duffell's gap, jaxpeb.gap_gas()"
    parser.add_argument("--gas", metavar="FILE.py:NAME", help=meaning)


@contextmanager
def _running(path: str) -> Iterator[None]:
    """Whatever goes wrong in the user's code becomes a message, with the last line of this file that was run."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == path]
        where = f" (line {lines[-1]})" if lines else ""
        if isinstance(error, SystemExit):
            advice = 'What is meant for a script belongs under `if __name__ == "__main__":`'
            raise ValueError(f"{path} ends the program with sys.exit({error.code!r}){where}. {advice}") from error
        raise ValueError(f"{path} fails with {type(error).__name__}: {error}{where}") from error


def gas_in(args: argparse.Namespace) -> Gas | None:
    """Return the gas that --gas names, if any.

    Its file is run as a module, so an `if __name__ == "__main__"` block is left out.
    """
    if args.gas is None:
        return None
    if args.gas == "gap":
        return gap_gas()
    path, _, name = args.gas.rpartition(":")
    if not (path and name.isidentifier()):
        raise ValueError(f"--gas must be FILE.py:NAME, such as mine.py:gas, or the word gap; got {args.gas!r}")
    sys.path.append(str(Path(path).resolve(strict=True).parent))  # It may import its neighbours, as a script can.
    with _running(path):
        found = runpy.run_path(path, run_name=Path(path).stem)
    if not isinstance(found.get(name), Gas):
        gases = ", ".join(other for other, value in found.items() if isinstance(value, Gas)) or "none"
        raise ValueError(f"{path} has no jaxpeb.Gas by the name {name}; it has {gases}")
    with _running(path):
        code_and_numbers(found[name])  # This calls each of the gas's functions.
    return found[name]
