"""The `jaxpeb` command: parsing, errors and interrupts."""

import argparse
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxpeb._base.inputs.warnings import JaxpebWarning
from jaxpeb._base.runtime.devices import check_device, share_gpus
from jaxpeb._base.runtime.lazy import jax
from jaxpeb._interface.cli.output import say
from jaxpeb._version import __version__

# Each has a module of its name. Only the chosen one is imported, as most of them import JAX.
_COMMANDS = {
    "simulate": "Measure the accretion efficiency on three-body trajectories.",
    "rate": "Measure the accretion rate, for any eta and with turbulence in three dimensions.",
    "torque": "Measure the torque of drifting pebbles on the planet.",
    "transit": "Measure epsilon in the whole disk, and the time for which the planet holds the pebbles.",
    "predict": "Evaluate the fitted prescription, with its regime and slopes, and the emulator.",
    "sensitivity": "Measure dln(epsilon)/dln(x), or that of the rate or the time, beside the prescription's slopes.",
    "sweep": "Measure epsilon, rates, torques or transits at many points, into a CSV file; the same command resumes.",
    "refit": "Refit the prescription's constants to a table of efficiencies or rates.",
    "export": "Write the emulator as one self-contained file in Python, C or Fortran.",
    "vertical": "Follow particles that settle and diffuse in z, and measure their scale height.",
    "figures": "Draw our versions of the nine figures of Ormel & Liu (2018).",
    "selftest": "Check the engine on the device in use against reference values and exact limits, and time it.",
}
_BAD_INPUT = 2
_INTERRUPTED = 128 + signal.SIGINT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxpeb", description="Pebble accretion efficiencies, after Ormel & Liu (2018).")
    parser.add_argument("--version", action="version", version=f"jaxpeb {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, meaning in _COMMANDS.items():
        command = commands.add_parser(name, help=meaning, description=meaning, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"jaxpeb._interface.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print the result as one JSON object")
            command.add_argument("--x64", action="store_true", help="compute in float64")
            command.add_argument("--device", choices=("cpu", "gpu"), help="(a GPU if there is one)")
            command.set_defaults(run=module.run)
    return parser


def _attach_negatives(words: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 for a flag; as --eta=-1e-3 it reaches the check that explains the sign."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"-[a-z-][\w-]*", joined[-1]) and re.match(r"-(\.?\d|inf|nan)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _interrupt(*_: object) -> NoReturn:
    # Exit at once, as the workers cannot be stopped mid-batch, and every file is safe against a kill.
    os.write(2, b"\njaxpeb: interrupted\n")
    os._exit(_INTERRUPTED)


def run(argv: Sequence[str]) -> int:
    """Carry out a command line and return its exit code."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxpebWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"jaxpeb: warning: {message}")
        try:
            words = _attach_negatives(argv or ["--help"])
            args = _parser(words[0]).parse_args(words)
            if words[0] != "sweep":  # A sweep first has to find its share of the GPUs.
                check_device(args.device)
            with (
                jax.enable_x64(args.x64 or jax.enable_x64.value),
                jax.default_device(args.device or jax.default_device.value),
            ):
                return args.run(args) or 0
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except OSError as error:
            say(f"jaxpeb: error: {error.filename}: {error.strerror}" if error.filename else f"jaxpeb: error: {error}")
        except (ValueError, TypeError) as error:
            say(f"jaxpeb: error: {error}")
        return _BAD_INPUT


def main() -> int:
    """Set up the process, which is ours alone, and `run` its command line."""
    signal.signal(signal.SIGINT, _interrupt)
    share_gpus()
    if "--device cpu" in " ".join(sys.argv).replace("=", " "):  # Then no GPU is even opened.
        jax.config.update("jax_platforms", "cpu")
    code = run(sys.argv[1:])
    if code == _BAD_INPUT:  # A sweep's workers may be in the middle of a long parcel.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    return code
