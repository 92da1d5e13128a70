"""Measure the efficiency at many points, into a CSV file; the same command resumes."""

import argparse

import jax

from jaxpeb._cli import flags
from jaxpeb._cli.output import progress_bar, report
from jaxpeb._ensemble import devices
from jaxpeb._files.sweep import DEFAULT_RTOL, sweep

_CLUSTER = ("coordinator", "num_processes", "process_id")
_LOOPBACK = ("localhost:", "127.", "[::1]:")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a grid (.toml) or a table of points")
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file of results")
    flags.add_stopping(parser, DEFAULT_RTOL)
    flags.add_engine(parser)
    group = parser.add_argument_group("several processes")
    group.add_argument("--distributed", action="store_true", help="join the other tasks of a Slurm or Open MPI job")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or by hand: where process 0 listens,")
    group.add_argument("--num-processes", type=int, metavar="N", help="how many there are,")
    group.add_argument("--process-id", type=int, metavar="K", help="and which this is, from 0")


def _join(args: argparse.Namespace) -> None:
    by_hand = flags.given(args, _CLUSTER)
    if by_hand and not args.distributed:
        if len(by_hand) < len(_CLUSTER):
            raise ValueError("--coordinator, --num-processes and --process-id go together")
        if not 0 <= args.process_id < args.num_processes:
            raise ValueError(f"--process-id must be from 0 to {args.num_processes - 1}, got {args.process_id}")
    if by_hand or args.distributed:
        local = args.coordinator if (args.coordinator or "").startswith(_LOOPBACK) else None
        # JAX would otherwise take over SIGTERM, and a batch system could not end the job with it.
        jax.config.update("jax_enable_preemption_service", False)
        jax.config.update("jax_cpu_collectives_implementation", None)  # unused, and it opens ports
        jax.distributed.initialize(
            args.coordinator, args.num_processes, args.process_id, coordinator_bind_address=local
        )


def run(args: argparse.Namespace) -> None:
    _join(args)
    with progress_bar("points", log=True) as progress:
        table = sweep(args.input, args.out, seed=args.seed, progress=progress, **flags.engine(args))
    if table is not None:
        points, device = len(table.params.q_p), devices.describe()
        report(
            args, {"out": args.out, "points": points, "device": device}, [f"{points} points in {args.out} ({device})"]
        )
