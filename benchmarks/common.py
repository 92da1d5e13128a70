"""What the benchmarks share."""

import csv
import platform
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxpeb
from jaxpeb._ensemble import devices

DATA = Path(__file__).parents[1] / "tests" / "data"
STANDARD = jaxpeb.Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)
LAMINAR = STANDARD._replace(alpha_z=0)
warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)  # the tables show what they warn of


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    names = [x for x in cpuinfo.read_text().splitlines() if x.startswith("model name")] if cpuinfo.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    return f"{processor} ({devices.describe()}), Python {platform.python_version()}, jax {jax.__version__}"


def reference(name):
    """(params, miss_depth, epsilon, error) for each row of a brute-force table."""
    with open(DATA / name, newline="") as file:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
    return [
        (jaxpeb.Params(*map(row.get, jaxpeb.Params._fields)), row["miss_depth"], row["epsilon"], row["epsilon_err"])
        for row in rows
    ]


def label(p):
    """How p differs from the standard model."""
    changes = [f"{name}={x:g}" for name, x, usual in zip(p._fields, p, STANDARD, strict=True) if x != usual]
    return " ".join(changes) or "standard"


def keys(count, seed=0):
    return list(jax.random.split(jax.random.key(seed), count))


def timed(function, *args, **kwargs):
    """The result in NumPy values, and the seconds it took."""
    start = time.perf_counter()
    result = jax.device_get(function(*args, **kwargs))
    return result, time.perf_counter() - start


def honesty(values, errors):
    """Scatter over reported error."""
    return np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))


class Report:
    """Markdown tables, and whether every target was met."""

    def __init__(self):
        self.missed = 0
        print(hardware())

    def table(self, title, *columns):
        print(f"\n{title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells, ok=True):
        self.missed += not ok
        print("| " + " | ".join(map(str, cells)) + " |" + ("" if ok else " MISSED"), flush=True)

    def exit(self):
        print(f"\n{self.missed} targets missed")
        raise SystemExit(bool(self.missed))
