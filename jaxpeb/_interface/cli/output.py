"""Results on standard output; progress and warnings on standard error."""

import argparse
import json
import math
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxpeb._base.files.text import PathLike, writing
from jaxpeb._base.runtime import devices

_LOG_INTERVAL = 30  # This many seconds lie between updates when no terminal is watching.


def say(message: str) -> None:
    """Write a line on standard error, clear of any progress bar."""
    tqdm.write(message, file=sys.stderr)


def save_figure(figure: Any, path: PathLike) -> None:
    """Save a figure, and say so on standard error."""
    with writing(path):
        figure.savefig(path)
    say(f"wrote {path}")


@contextmanager
def progress_bar(unit: str, log: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Show a bar with the time remaining, on a terminal or, with `log`, anywhere."""
    terminal = sys.stderr.isatty()
    bars: list[tqdm] = []

    def update(done: int, total: int) -> None:
        if not bars:  # Work done before the first call, as in a resumed sweep, says nothing of the rate.
            interval = 0.1 if terminal else _LOG_INTERVAL
            style: dict[str, Any] = {"unit": f" {unit}", "unit_scale": total > 9999, "smoothing": 0, "leave": log}
            columns, rows = shutil.get_terminal_size()  # tqdm hides the bar if a terminal reports no size.
            style |= {"ncols": columns - 1, "nrows": rows}
            bars.append(tqdm(initial=done, total=total, mininterval=interval, disable=not (terminal or log), **style))
        bars[0].total = total
        bars[0].update(done - bars[0].n)

    try:
        yield update
    finally:
        for bar in bars:
            bar.close()


def _plain(value: Any) -> Any:
    """Convert a value to the types of JSON, which has null for a number that is not finite."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(args: argparse.Namespace, fields: Mapping[str, Any], lines: Sequence[str]) -> None:
    """Print a result, as `fields` under --json and as `lines` otherwise."""
    print(json.dumps(_plain(fields)) if args.json else "\n".join(lines), flush=True)


def hardware() -> tuple[dict[str, str | None], str]:
    """Return the device and the kernel that have just run, as fields and in words."""
    from jaxpeb._measurements.simulation import kernel  # It is imported here, as other commands need no JAX.

    device = devices.describe()
    return {"device": device, "kernel": kernel.latest}, f"{device}; kernel {kernel.latest or 'not used'}"


def listing(values: Mapping[str, Any]) -> str:
    """List values as name = value, to echo the input."""
    known = {name: value for name, value in values.items() if value is not None}
    return ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in known.items())


def with_error(value: float, error: float) -> str:
    """Write a value with its error, to the second digit of that error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} +/- {error:.{digits}f}"
