"""jaxpeb on a GPU, and what can be found out about that without one. It runs from a checkout that is not installed.

python benchmarks/gpu.py report --out DIR [--on-cpu] [--only TEXT]    all that needs a GPU, in under ten minutes
python benchmarks/gpu.py kernels host                                 the kernels' registers, and the host's share
"""

import argparse
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

from common import main  # isort: skip, as it finds the checkout
from card import host, kernels
from card.parts import PARTS
from card.sizes import FULL, TOY
from card.supervisor import ROW, supervise

from jaxpeb._base.runtime import devices

_SLOWER = 20  # a rehearsal compiles on fewer cores


def report(words):
    parser = argparse.ArgumentParser(prog="gpu.py report")
    parser.add_argument("--out", type=Path, default=Path("build"), help="the folder for report.json (build)")
    parser.add_argument("--on-cpu", action="store_true", help="rehearse on a CPU, at toy sizes")
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the parts with one of these in their names"
    )
    parser.add_argument("--part", choices=PARTS, help=argparse.SUPPRESS)
    args = parser.parse_args(words)
    devices.share_gpus()
    if args.part:
        for row in PARTS[args.part][0](TOY if args.on_cpu else FULL):
            print(ROW + json.dumps(row), flush=True)
        return 0

    line = [sys.executable, "-u", __file__, "report", *(["--on-cpu"] if args.on_cpu else []), "--part"]
    chosen = [name for name in PARTS if any(text in name for text in args.only)]
    if not chosen:
        parser.error(f"--only names none of the parts: {', '.join(PARTS)}")
    # Those that are chosen share all the time.
    scale = sum(x for _, x in PARTS.values()) / sum(PARTS[name][1] for name in chosen) * (_SLOWER if args.on_cpu else 1)
    args.out.mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the running part is ended too
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
        commands = {name: ([*line, name], scale * PARTS[name][1]) for name in chosen}
        found = supervise(commands, args.out / "report.json", on_cpu=args.on_cpu)
    for job, times in found["seconds by job"].items():
        print(f"{job:<60}", *(f"{engine} {seconds:.3g} s " for engine, seconds in times.items()))
    for name, part in found["parts"].items():
        print(f"{name:<30}{part['status']:<12}{part['seconds']} s")
    return any(part["status"] != "passed" for part in found["parts"].values())


if __name__ == "__main__":
    if sys.argv[1:2] == ["report"]:
        sys.exit(int(report(sys.argv[2:])))
    main({x.__name__: x for x in (kernels.kernels, host.host)})
