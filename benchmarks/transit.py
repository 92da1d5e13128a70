"""Is a transit right, and how fast is it? python benchmarks/transit.py [PART ...]

The parts are rows, brute, walls, scaling, honest, streams and ridge. U is the time of a million pebbles of the
standard model, by plain counting.
"""

import time

import gases
import numpy as np
from common import honesty, keys, main, timed, unit
from disks import expected_time, transit_of, transit_rows
from reference import brute_transit

import jaxpeb
from jaxpeb._flight.common.stopping import NEXT_TO_NOTHING

ROWS = transit_rows()
PROFILES = [k for k, row in enumerate(ROWS) if not row["run"]]


def offset(value, error, expected, expected_error, slack):
    """A cell in per cent, and whether the value holds to the slack plus three errors."""
    if np.isnan(expected):
        return "", True
    error = np.hypot(error, expected_error)
    holds = abs(value - expected) <= slack * expected + 3 * error
    return f"{100 * (value / expected - 1):+.1f} ± {100 * error / expected:.1f}", holds


def offsets(found, row):
    epsilon = offset(found.epsilon, found.error, row["epsilon"], row["epsilon_err"], 0.03)
    return zip(epsilon, offset(found.time, found.time_error, *expected_time(row), 0.1), strict=True)


def cost(row, key, **options):
    """A transit, and its time in U without the compilation."""
    transit_of(row, key, n=1)
    found, seconds = timed(transit_of, row, key, **options)
    return found, seconds / unit()


def rows(report):
    title = "Per cent from transit.csv at rtol = 0.05, with the check of the walls, and the cost"
    report.table(title, "Row", "ε", "Time", "U", "U without the check")
    costs = []
    for k, (row, key) in enumerate(zip(ROWS, keys(len(ROWS)), strict=True)):
        (found, checked), (_, alone) = cost(row, key, check=True), cost(row, key)
        cells, holds = offsets(found, row)
        costs.append((checked, alone))
        report.row(k + 1, *cells, f"{checked:.1f}", f"{alone:.1f}", ok=all(holds))
    for name, values, target in (("Median", np.median(costs, axis=0), 10), ("Worst", np.max(costs, axis=0), 30)):
        report.row(name, "", "", *(f"{x:.1f}" for x in values), ok=values[0] <= target)


def brute(report):
    """From 32 pebbles, and the number that gives the stored epsilon to 5%, or else the time to 5%."""
    report.table("What transit.c would take for 5%, on one core", "Row", "U")
    brute_transit.program()
    for k in range(10):
        start = time.process_time()
        _, _, mean, error, *_ = brute_transit.measure(ROWS[k], 32)
        each, epsilon = (time.process_time() - start) / 32, ROWS[k]["epsilon"]
        variance = np.fmax((1 - epsilon) / epsilon, 32 * (error / mean) ** 2)
        report.row(k + 1, f"{each * variance / 0.05**2 / unit():.0f}")


def walls(report):
    title = "Per cent from the default, with walls twice as far out or with half the step"
    report.table(title, "Row", "ε, walls", "Time, walls", "ε, step", "Time, step")
    for k in PROFILES:
        row, (first, *others) = ROWS[k], keys(3)
        usual = transit_of(row, first, rtol=0.02)
        cells, holds = [], []
        for key, change in zip(others, ({"box_scale": 2.0}, {"step_scale": 0.5}), strict=True):
            found, epsilon = transit_of(row, key, rtol=0.02, **change), usual.epsilon if usual.hits else np.nan
            for cell, good in (
                offset(found.epsilon, found.error, epsilon, usual.error, 0.01),
                offset(found.time, found.time_error, usual.time, usual.time_error, 0.02),
            ):
                cells.append(cell)
                holds.append(good)
        report.row(k + 1, *cells, ok=all(holds))


def scaling(report):
    """Where the cap on work ends a run, its cost is scaled to an error of 5%."""
    cases = [(4, "tau_s", tau_s) for tau_s in (1e-2, 1e-3, 1e-4, 1e-5)]
    cases += [(3, "depth", depth) for depth in (0.6, 0.9, 1.2, 1.5, 1.8, 2.4)]
    report.table("The cost of 5% for smaller grains, and for a higher barrier", "Row", "Change", "ε", "Time", "U")
    for k, name, value in cases:
        found, spent = cost(ROWS[k] | {name: value}, keys(1)[0], max_steps=1.5e8)
        if found.upper_limit > NEXT_TO_NOTHING and found.hits:
            spent *= max(found.error / found.epsilon / 0.05, 1) ** 2
        report.row(k + 1, f"{name} = {value:g}", f"{found.epsilon:.3g}", f"{found.time:.3g}", f"{spent:.1f}")


def honest(report):
    """The scatter of 40 runs is good to 11%."""
    report.table("Scatter over the stated error, at rtol = 0.1", "Row", "ε", "Time")
    for k in (0, 3, 4):
        runs = np.array([transit_of(ROWS[k], key, rtol=0.1)[:4] for key in keys(40)])
        ratios = honesty(runs[:, ::2], runs[:, 1::2])
        report.row(k + 1, *(f"{x:.2f}" for x in ratios), ok=abs(ratios - 1).max() < 0.35)


def streams(report):
    """A frozen wake sorts pebbles into streams, which must not show in a scan."""
    report.table("Epsilon in the run of 10 Earth masses", "τ_s", "Laminar", "α_z = 1e-3")
    gas, p = gases.fargo("fargo_10_earths.npz", check=False)
    for tau_s, key in zip(np.arange(0.094, 0.112, 0.004), keys(5), strict=True):
        found = [jaxpeb.simulate(p._replace(tau_s=tau_s, alpha_z=x), key, rtol=0.025, gas=gas) for x in (0, 1e-3)]
        report.row(f"{tau_s:.3f}", *(f"{x.epsilon:.3f} ± {x.error:.3f}" for x in found))


def ridge(report):
    """Gusts have to mix tight grains with a gas's density in the box of a rate too. The ridge fades out along y."""
    report.table("The pebbles' surface density across a ridge in a grid_gas", "x", "Gas", "Pebbles")
    x, y, edges = np.linspace(-0.05, 0.05, 101), np.linspace(-0.25, 0.25, 51), np.linspace(-0.025, 0.025, 11)

    def density(x, y):
        return 1 + 1.8 * np.exp(-((x / 0.01) ** 2) - (y / 0.15) ** 6)

    gas, p = jaxpeb.grid_gas([x, y], density=density(x[:, None], y)), jaxpeb.Params(1e-10, 1e-3, 1e-3, 0.05, 0.03, 0.1)
    found = jaxpeb.pebble_density(p, keys(1)[0], edges, [-0.03, 0.03], n=40_000, turbulence="isotropic", gas=gas)
    for low, sigma, error in zip(edges, np.ravel(found.sigma), np.ravel(found.error), strict=False):
        expected = density(low + np.linspace(0, 0.005, 21), 0).mean()
        holds = abs(sigma - expected) < 0.03 * expected + 3 * error
        report.row(f"{low + 0.0025:.4f}", f"{expected:.2f}", f"{sigma:.2f} ± {error:.2f}", ok=holds)


if __name__ == "__main__":
    main({part.__name__: part for part in (rows, brute, walls, scaling, honest, streams, ridge)})
