"""`jaxpeb sweep`."""

import argparse

from jaxpeb._cli import flags
from jaxpeb._cli.output import progress_bar, report
from jaxpeb._runtime import devices
from jaxpeb._sweep import membership
from jaxpeb._sweep.cluster import Job
from jaxpeb._sweep.points import as_columns, read_points
from jaxpeb._sweep.sweep import DEFAULT_RTOL, carry_out, prepared

_CLUSTER = ("coordinator", "num_processes", "process_id")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a grid (.toml) or a table of points")
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file of results")
    flags.add_stopping(parser, DEFAULT_RTOL)
    flags.add_engine(parser)
    flags.add_beside(
        parser, m_star="for --density: in solar masses (1)", r_au="for --density: orbital radius in au (1)"
    )
    group = parser.add_argument_group("several processes")
    group.add_argument("--distributed", action="store_true", help="join the other tasks of a Slurm or Open MPI job")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or by hand: where process 0 listens,")
    group.add_argument("--num-processes", type=int, metavar="N", help="how many there are,")
    group.add_argument("--process-id", type=int, metavar="K", help="and which this is, from 0")


def _member(args: argparse.Namespace) -> membership.Member | None:
    by_hand = [getattr(args, name) for name in _CLUSTER]
    if args.distributed:
        return membership.by_scheduler(*by_hand)
    if 0 < by_hand.count(None) < len(by_hand):
        raise ValueError("--coordinator, --num-processes and --process-id go together")
    return None if None in by_hand else membership.by_address(*by_hand)


def run(args: argparse.Namespace) -> None:
    def prepare() -> Job:
        devices.check_device(args.device)  # only now, when this process has its share of the GPUs
        if args.density is None and flags.given(args, ("m_star", "r_au")):
            raise ValueError("in a sweep, --m-star and --r-au serve --density alone")
        points = read_points(args.input)
        return prepared(as_columns(points, *flags.beside(args, points)), seed=args.seed, **flags.engine(args))

    with progress_bar("points", log=True) as progress:
        table = carry_out(prepare, args.out, _member(args), progress)
    if table is not None:
        points, device = len(table.params.q_p), devices.describe()
        report(
            args, {"out": args.out, "points": points, "device": device}, [f"{points} points in {args.out} ({device})"]
        )
