"""What the benchmarks share."""

import csv
import platform
import random
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np

sys.path.insert(1, str(Path(__file__).parents[1]))  # this checkout, installed or not
import jaxpeb
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics.point import Point
from jaxpeb._base.physics.units import planet_radius
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.trees import first
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.stopping import MAX_STEPS, Goal
from jaxpeb._flight.common.streams import words_of
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler
from jaxpeb._measurements.simulation.ensemble import Setup, measure

DATA = Path(__file__).parents[1] / "tests" / "data"
STANDARD = jaxpeb.Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)
SEOM = EfficiencySampler()
LAMINAR = STANDARD._replace(alpha_z=0)
# Log-uniform between the ends, and 0 with the chance that follows them.
RANGES = {
    "q_p": (1e-10, 1e-4, 0),
    "tau_s": (1e-5, 10, 0),
    "eta": (3e-4, 0.04, 0),
    "h_gas": (0.01, 0.15, 0),
    "alpha_z": (1e-7, 0.1, 0.15),
    "t_corr": (0.1, 10, 0),
    "i_p": (1e-4, 0.1, 0.45),
    "e_p": (1e-4, 0.1, 0.45),
}
warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)  # the tables show what they warn of


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    names = [x for x in cpuinfo.read_text().splitlines() if x.startswith("model name")] if cpuinfo.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    return f"{processor} ({devices.describe()}), Python {platform.python_version()}, jax {jax.__version__}"


def rows_of(name):
    """A table in tests/data."""
    with open(DATA / name, newline="") as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def reference(name, setting="miss_depth", quantity="epsilon"):
    """(point, setting, value, error) for each row of such a table."""
    return [
        (
            Point(*(row.get(name, 0.0) for name in Point._fields)),
            row.get(setting, 5),
            row[quantity],
            row[f"{quantity}_err"],
        )
        for row in rows_of(name)
    ]


def random_points(seed, count, rings=0.0, gusty=0.6, radius=True, **ranges):
    """Of the whole validated range, to three digits. Each list is the start of any longer one.

    The share `rings` has eta = 0 or down to 1e-6, and the share `gusty` has gusts in the plane, half of them isotropic.
    The planet's radius is that of a density of 1 to 8 g/cm^3, at 0.1 to 100 au from the Sun.
    """
    stream = random.Random(seed)  # whose sequence Python guarantees

    def draw(low, high, zero=0):
        return (stream.random() >= zero) * low * (high / low) ** stream.random()

    def point():
        p = Point(*(draw(*bounds) for bounds in (RANGES | ranges).values()))
        if stream.random() < rings:
            p = p._replace(eta=draw(1e-6, 3e-4, 0.4))
        if (kind := stream.random()) < gusty:
            x, y = (1, 1) if kind < gusty / 2 else (3 * stream.random() ** 1.5 for _ in range(2))
            p = p._replace(gust_x=x, gust_y=y)
        p = p._replace(r_planet=radius * planet_radius(p.q_p, draw(1, 8), 1, draw(0.1, 100)))
        return Point(*(float(f"{x:.3g}") for x in p))

    return [point() for _ in range(count)]


def at(**changes):
    """The standard model with changes, which may include r_planet and inflow."""
    return Point(*STANDARD)._replace(**changes)


def simulate(point, key, **options):
    """`jaxpeb.simulate` at a `Point`, in NumPy values."""
    return jax.device_get(
        jaxpeb.simulate(params_of(point), key, r_planet=point.r_planet, inflow=point.inflow, **options)
    )


def simulate_rate(point, key, **options):
    """The same for `jaxpeb.simulate_rate`."""
    beside = {"r_planet": point.r_planet, "inflow": point.inflow, "turbulence": (point.gust_x, point.gust_y, 1)}
    return jax.device_get(jaxpeb.simulate_rate(params_of(point), key, **beside, **options))


def with_settings(point, key, rtol, sampler=SEOM, max_steps=MAX_STEPS, **settings):
    """A measurement by importance sampling, with numerical settings that users cannot change."""
    setup = Setup(as_arrays(Point(*point)), as_arrays(Settings(importance=1.0, **settings)), words_of(key))
    return first(measure([setup], sampler, Goal(rtol, max_steps)))


def relative(result, expected):
    return f"{100 * (result[0] / expected - 1):+.1f} ± {100 * result.error / expected:.1f}"


def within(result, expected, error=0.0, slack=0.02):
    """A relative slack, plus three combined errors."""
    return abs(result[0] - expected) <= slack * abs(expected) + 3 * np.hypot(result.error, error)


def mean_of(offsets):
    """Weighted, from rows of (offset, error); and the error of that."""
    offset, error = np.transpose(offsets)
    return np.average(offset, weights=error**-2), np.sum(error**-2) ** -0.5


def per_cent(offset, error):
    return f"{100 * offset:+.2f} ± {100 * error:.2f}"


def offset_cells(offsets):
    """From rows of (offset, error): their mean, chi-squared a point, and the one that is largest in its errors."""
    pulls = offsets[:, 0] / offsets[:, 1]
    return per_cent(*mean_of(offsets)), f"{np.mean(pulls**2):.2f}", per_cent(*offsets[np.argmax(abs(pulls))])


def label(p):
    """How p differs from the standard model."""
    changes = [f"{name}={x:g}" for name, x, usual in zip(p._fields, p, at(), strict=False) if x != usual]
    return " ".join(changes) or "standard"


def keys(count, seed=0):
    return list(jax.random.split(jax.random.key(seed), count))


def timed(function, *args, **kwargs):
    """The result in NumPy values, and the seconds it took."""
    start = time.perf_counter()
    result = jax.device_get(function(*args, **kwargs))
    return result, time.perf_counter() - start


@cache
def unit():
    """U: the seconds for a million plain pebbles of the standard model."""
    simulate(at(), keys(1)[0], rtol=0.1)  # compiles
    return 2 * np.median([timed(simulate, at(), key, n=500_000)[1] for key in keys(3)])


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


def main(parts):
    """Run the parts named on the command line, or all."""
    report = Report()
    for name in sys.argv[1:] or parts:
        parts[name](report)
    report.exit()
