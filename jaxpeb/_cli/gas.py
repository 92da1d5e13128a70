"""--gas FILE.py:NAME, which gives a command a user's own gas."""

import argparse
import runpy
import sys
from pathlib import Path

from jaxpeb._gas.gas import Gas


def add_gas(parser: argparse.ArgumentParser) -> None:
    """The flag."""
    parser.add_argument(
        "--gas", metavar="FILE.py:NAME", help="run this Python file, and use its jaxpeb.Gas of that name"
    )


def gas_in(args: argparse.Namespace) -> Gas | None:
    """The file is run as a module, so its `if __name__ == "__main__"` block is left out."""
    if args.gas is None:
        return None
    path, _, name = args.gas.rpartition(":")
    if not (path and name.isidentifier()):
        raise ValueError(f"--gas must be FILE.py:NAME, such as mine.py:gas; got {args.gas!r}")
    sys.path.append(str(Path(path).resolve(strict=True).parent))  # it may import its neighbours, as a script can
    try:
        found = runpy.run_path(path, run_name=Path(path).stem)
    except Exception as error:
        raise ValueError(f"{path} fails with {type(error).__name__}: {error}") from error
    if not isinstance(found.get(name), Gas):
        gases = ", ".join(other for other, value in found.items() if isinstance(value, Gas)) or "none"
        raise ValueError(f"{path} has no jaxpeb.Gas by the name {name}; it has {gases}")
    return found[name]
