"""This is the command `jaxpeb sweep`."""

import argparse
import re

from jaxpeb._base.inputs.measured import EPSILON, QUANTITIES, quantity_of
from jaxpeb._base.runtime import devices
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, progress_bar, report
from jaxpeb._measurements.sweep import membership
from jaxpeb._measurements.sweep.checkpoint import shard_path
from jaxpeb._measurements.sweep.points import as_columns, default_gusts, read_points
from jaxpeb._measurements.sweep.sweep import PreparedSweep, Way, carry_out, prepared

_CLUSTER = ("coordinator", "num_processes", "process_id")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a grid (.toml) or a table of points")
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file of results")
    flags.add_quantity(parser, QUANTITIES)
    flags.add_torque(parser)
    flags.add_stopping(parser, EPSILON.sweep_rtol)
    flags.add_sampling(parser)
    flags.add_engine(parser)
    add_gas(parser)
    flags.add_beside(
        parser, m_star="for --density: in solar masses (1)", r_au="for --density: orbital radius in au (1)"
    )
    group = parser.add_argument_group("several processes")
    group.add_argument(
        "--shard",
        metavar="K/N",
        help="measure share K of N, from 0, into a file beside --out; without it, those are gathered",
    )
    group.add_argument("--distributed", action="store_true", help="join the other tasks of a Slurm or Open MPI job")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or by hand: where process 0 listens,")
    group.add_argument("--num-processes", type=int, metavar="N", help="how many there are,")
    group.add_argument("--process-id", type=int, metavar="K", help="and which this is, from 0")


def _member(args: argparse.Namespace) -> membership.Member | None:
    by_hand = [getattr(args, name) for name in _CLUSTER]
    if args.distributed:
        return membership.join(*by_hand)
    if 0 < by_hand.count(None) < len(by_hand):
        raise ValueError("--coordinator, --num-processes and --process-id go together")
    return None if None in by_hand else membership.join(*by_hand)


def _shard(args: argparse.Namespace) -> tuple[int, int] | None:
    if args.shard is None:
        return None
    if not (match := re.fullmatch(r"(\d+)/(\d+)", args.shard)):
        raise ValueError(f"--shard must be K/N, such as 0/100; got {args.shard!r}")
    return int(match[1]), int(match[2])


def run(args: argparse.Namespace) -> None:
    def prepare() -> PreparedSweep:
        devices.check_device(args.device)  # Only now has this process got its share of the GPUs.
        if args.density is None and flags.given(args, ("m_star", "r_au")):
            raise ValueError("in a sweep, --m-star and --r-au serve --density alone")
        quantity, gas = quantity_of(args.quantity), gas_in(args)
        turbulence = None if args.turbulence is None else flags.turbulence(args)
        points = read_points(args.input, quantity, **default_gusts(quantity, gas, turbulence))
        columns = as_columns(points, quantity, *flags.beside(args, points), turbulence)
        settings = flags.engine(args) | flags.torque(args)
        return prepared(columns, seed=args.seed, quantity=args.quantity, gas=gas, **settings)

    shard = _shard(args)
    try:
        with progress_bar("points", log=True) as progress:
            table = carry_out(prepare, args.out, Way(member := _member(args), shard), progress)
    finally:
        membership.leave()
    if member is None or member.number == 0:
        out = shard_path(args.out, *shard) if shard else args.out
        points, (machine, ran_on) = len(table.params.q_p) if table else 0, hardware()
        report(args, {"out": out, "points": points, **machine}, [f"{points} points in {out} ({ran_on})"])
