"""This is the command `jaxpeb selftest`."""

import argparse
import warnings

from jaxpeb._base.inputs.warnings import JaxpebWarning
from jaxpeb._base.runtime import devices
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.output import hardware, progress_bar, report, with_error
from jaxpeb._measurements.simulation import known, selftest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_seed(parser)


def run(args: argparse.Namespace) -> int:
    key, platform, verdicts = flags.key(args), devices.first().platform, []
    with warnings.catch_warnings(), progress_bar("checks") as progress:
        warnings.simplefilter("ignore", JaxpebWarning)  # The verdicts say it all.
        progress(0, len(known.CHECKS))
        for verdict in selftest.verdicts(key, known.CHECKS):
            verdicts.append(verdict)
            progress(len(verdicts), len(known.CHECKS))
        machine, ran_on = hardware()
        speeds = {
            kind: selftest.pebbles_per_second(kind, key)
            for kind in dict.fromkeys((platform, "cpu"))
            if devices.exists(kind)
        }
    failed = sum(not verdict.passed for verdict in verdicts)
    report(
        args,
        {"passed": not failed, "checks": verdicts, **machine, "pebbles_per_second": speeds},
        [
            f"device        {ran_on}",
            *(
                f"{'pass' if v.passed else 'FAIL'}  {v.name:<26}{with_error(v.value, v.error):<28}"
                f"expected {v.expected:.4g}"
                for v in verdicts
            ),
            "speed         " + "; ".join(f"{kind}: {speed:,.0f} pebbles a second" for kind, speed in speeds.items()),
            f"FAILED {failed} of {len(verdicts)} checks: do not use this device's results"
            if failed
            else "all checks passed",
        ],
    )
    return 1 if failed else 0
