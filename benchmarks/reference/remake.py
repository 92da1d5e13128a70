"""Measure the rows of a table in tests/data anew by brute force. It needs gcc, and nothing of jaxpeb.

python benchmarks/reference/remake.py TABLE [--rows K ...] [--scale X] [--seed S] > new.csv

The new table goes to standard output. Standard error gets each row's command, and its distance from the stored value.
"""

import argparse
import csv
import math
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent
DATA = HERE.parents[1] / "tests" / "data"
PARAMS = ("q_p", "tau_s", "eta", "h_gas", "alpha_z", "t_corr", "i_p", "e_p")
GAS = ("obstacle", "outflow", "scale", "envelope", "epstein", "alpha_surface")
FIRST = 20_000  # pebbles, from which the number that a rate needs is judged
BANDS = (10, 11, 12, 13)  # laps of drift over which the launches are spread, in as many runs
STEP_ERROR = 0.002
TORQUE_PEBBLES = 400_000


def run(program, words):
    """The leading numbers that it prints, and the named ones."""
    output = subprocess.check_output([program, *map(str, words)], text=True).split()
    return [x for x in output if "=" not in x], dict(x.split("=") for x in output if "=" in x)


def efficiency(program, row, scale, seed):
    """With the row's own number of pebbles. The error is binomial, or the runs' scatter if nothing is random."""
    settings = (0, row.get("miss_depth", 5), 1, seed, 1, 3, 5, row.get("r_planet", 0), row.get("inflow", 0), 0)
    words = [*(row[name] for name in PARAMS), each := round(scale * int(row["n"]) / len(BANDS)), *settings]
    runs = [run(program, [*words[:12], seed + band, *words[13:], band]) for band in BANDS]
    hits, n = [int(numbers[1]) for numbers, _ in runs], each * len(BANDS)
    epsilon, unresolved = sum(hits) / n, sum(int(named["unresolved"]) for _, named in runs)
    error = math.sqrt(epsilon * (1 - epsilon) / n)
    if not any(float(row[name]) for name in ("alpha_z", "i_p", "e_p")):
        error = math.hypot(statistics.stdev(hits) * len(BANDS) ** 0.5 / n, 1 / each, STEP_ERROR * epsilon)
    found = {
        "n": n,
        "hits": sum(hits),
        "unresolved": unresolved,
        "epsilon": f"{epsilon:.5g}",
        "epsilon_err": f"{error:.2g}",
    }
    return [*words, BANDS[0]], found


def rate(program, row, scale, seed):
    """With enough pebbles for the row's own error."""
    words = [f"{name}={row[name]}" for name in (*PARAMS, "r_planet", "inflow", "gust_x", "gust_y", "length")]
    words += [f"{name}={row[name]}" for name in GAS if name in row] + ["well=0"] * ("spin" in row)
    n, hits = FIRST // 4, 0
    while hits < 10:
        n *= 4
        (value, error), named = run(program, [*words, f"n={n}", f"seed={seed + 1}"])
        hits = int(named["hits"])
    wanted = float(row["rate_err"]) / float(row["rate"])
    words += [f"n={round(scale * n * (float(error) / float(value) / wanted) ** 2)}", f"seed={seed}"]
    numbers, named = run(program, words)
    unknown = {"speed_err": "", "spin_err": ""}  # they take the scatter over several seeds
    return words, named | unknown | dict(zip(("rate", "rate_err"), numbers, strict=True))


def torque(program, row, scale, seed):
    """The printed error is that of independent pebbles. They are evenly spaced, so the true one is smaller."""
    settings = (0, 5, 1, seed, 0, 3, 5, row["r_planet"], 0, 1, BANDS[0])
    words = [*(row[name] for name in PARAMS), round(scale * TORQUE_PEBBLES), *settings]
    (_, _, epsilon, error), named = run(program, words)
    return words, named | {"epsilon": epsilon, "epsilon_err": error, "impulse_err": named["error"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("table", help="such as efficiency.csv")
    parser.add_argument("--rows", type=int, nargs="+", help="counted from 0 (all)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of pebbles (1)")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    rows = list(csv.DictReader((DATA / args.table).read_text().splitlines()))
    rows = [rows[k] for k in args.rows] if args.rows else rows
    kinds = {"length": ("local", "rate", rate), "n": ("brute", "epsilon", efficiency)}
    kinds["impulse"] = "brute", "impulse", torque
    if not (columns := kinds.keys() & rows[0].keys()):
        parser.error(f"{args.table} does not come from brute force; see {DATA / 'README.md'}")
    name, quantity, measure = kinds[columns.pop()]
    writer = csv.DictWriter(sys.stdout, rows[0], extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        program = Path(folder, name)
        subprocess.run(["gcc", "-O3", "-march=native", "-w", "-o", program, HERE / f"{name}.c", "-lm"], check=True)
        found = pool.map(partial(measure, program, scale=args.scale, seed=args.seed), rows)
        for row, (words, new) in zip(rows, found, strict=True):
            writer.writerow(row | new)
            error = math.hypot(float(new[f"{quantity}_err"]), float(row[f"{quantity}_err"]))
            pull = (float(new[quantity]) - float(row[quantity])) / error
            print(name, *words, f" # {pull:+.1f} errors from the stored value", file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
