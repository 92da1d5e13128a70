"""Is the rate right, and how fast is it? python benchmarks/rates.py [PART ...]

The parts are reference, limits, converged, efficiency, curvature, honest, short, survey and rare. `reference`
also times the brute-force program if LOCAL names its executable. U is the time of a million plain pebbles of the
standard model.
"""

import os
import subprocess
from functools import cache

import jax
import numpy as np
from common import (
    at,
    honesty,
    keys,
    label,
    main,
    mean_of,
    offset_cells,
    per_cent,
    random_points,
    reference,
    relative,
    simulate,
    simulate_rate,
    timed,
    unit,
    with_settings,
)

import jaxpeb
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics import disk
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation import known


def ratio(a, b):
    """a / b - 1, and its error."""
    return a[0] / b[0] - 1, a[0] / b[0] * np.hypot(a[1] / a[0], b[1] / b[0])


def report_offsets(report, head, found, each=0.01):
    """A row for offsets and their errors. Each is to be within `each` and three errors, and the mean within 1%."""
    ok = (abs(found[:, 0]) < each + 3 * found[:, 1]).all() and abs(mean_of(found)[0]) < 0.01
    report.row(*head, *offset_cells(found), ok=ok)


def brute_force_seconds(p, length):
    """To 2% on one core, from a short run."""
    words = [f"{name}={x}" for name, x in (p._asdict() | {"length": length}).items()]
    for n in (3e3, 3e4, 3e5):
        (found, seconds) = timed(subprocess.check_output, [os.environ["LOCAL"], *words, f"n={n}"], text=True)
        rate, error = map(float, found.split()[:2])
        if 0 < error < 0.12 * rate:
            break
    return f"{seconds * (error / rate / 0.02) ** 2:.2g}" if rate else "no hit"


def against_reference(report):
    title = "Per cent from brute force, and seconds to 2%; target: 2% plus three errors"
    report.table(title, "Model", "float32", "float64", "Seconds", "Brute force, one core")
    simulate_rate(at(), keys(1)[0], rtol=0.1)  # compiles
    for (p, length, rate, error), key in zip(reference("local.csv", "length", "rate"), keys(21), strict=True):
        single, seconds = timed(simulate_rate, p, key, rtol=0.015)
        with jax.enable_x64(True):
            double = simulate_rate(p, jax.random.fold_in(key, 1), rtol=0.02)
        ok = all(abs(r.rate - rate) < 0.02 * rate + 3 * np.hypot(r.error, error) for r in (single, double))
        theirs = brute_force_seconds(p, length) if "LOCAL" in os.environ else ""
        ours = f"{seconds * (single.error / single.rate / 0.02) ** 2:.2g}"
        report.row(label(p), relative(single, rate), relative(double, rate), ours, theirs, ok=ok)


def limits(report):
    report.table("Per cent from the exact limits; target: 1%", "Limit", "Model", "Offset")
    cases = [("Gauss", at(q_p=1e-7, tau_s=1e-5, eta=eta, gust_x=g, gust_y=g)) for eta, g in ((2e-3, 0), (0, 0), (0, 1))]
    cases += [("Gauss", at(q_p=1e-6, tau_s=1e-5, e_p=0.01, i_p=1e-3, gust_x=3, gust_y=2, alpha_z=1e-4))]
    light = at(q_p=1e-10, tau_s=1, eta=0.02, h_gas=0.05, r_planet=1e-6)
    cases += [("focusing", light), ("focusing", light._replace(r_planet=3e-5, alpha_z=1e-3, gust_x=1, gust_y=1))]
    for (name, p), key in zip(cases, keys(len(cases)), strict=True):
        exact = known.gauss_rate(p) if name == "Gauss" else focusing_rate(p)
        r = simulate_rate(p, key, rtol=0.003, max_steps=5e7)
        report.row(name, label(p), relative(r, exact), ok=abs(r.rate - exact) < 0.01 * exact)


def focusing_rate(p):
    from scipy.linalg import solve_continuous_lyapunov

    drag, fading, variance = 1 / p.tau_s, -1 / p.t_corr, disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr)
    drift = [[fading, 0, 0, 0], [0, fading, 0, 0], [drag, 0, -drag, 2], [0, drag, -0.5, -drag]]
    planar = solve_continuous_lyapunov(drift, 2 * fading * variance * np.diag([p.gust_x**2, p.gust_y**2, 0, 0]))
    _, v_z2, height2 = variance * np.diag(disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr))
    rng = np.random.default_rng(0)
    velocity = rng.multivariate_normal(disk.drift_velocity(p), planar[2:, 2:], 10**6)
    speed = np.sqrt((velocity**2).sum(axis=1) + v_z2 * rng.normal(size=10**6) ** 2)
    return np.pi * np.mean(p.r_planet**2 * speed + 2 * p.q_p * p.r_planet / speed) / np.sqrt(2 * np.pi * height2)


def converged(report):
    """At random points, a third of them rings. Those that cannot reach 1.5% soon are left out."""
    changes, offsets = {"Half the step": {"step": 0.5}, "Twice the boundary": {"boundary": 2.0}}, []
    for p, key in zip(random_points("converged", 60, rings=1 / 3), keys(60), strict=True):
        first, *others = jax.random.split(key, 3)
        usual = with_settings(p, first, 0.007, RateSampler(), 4e6).result
        if usual.error < 0.015 * usual.value:
            runs = (
                with_settings(p, k, 0.007, RateSampler(), 8e6, **x)
                for k, x in zip(others, changes.values(), strict=True)
            )
            offsets.append([ratio(run.result, usual) for run in runs])
    title = f"Per cent by which the rate moves at {len(offsets)} random points; target: 1%"
    report.table(title, "Change", "Mean", "χ² over the points", "Largest, in its errors")
    for name, found in zip(changes, np.swapaxes(offsets, 0, 1), strict=True):
        report_offsets(report, (name,), found)


def over_efficiency(p, key, rtol):
    """The rate over the flux, against `simulate`; and epsilon."""
    r, e = simulate_rate(p, key, rtol=rtol, max_steps=2e7), simulate(p, key, rtol=rtol, max_steps=2e7)
    return *ratio(np.array(r[:2]) / (2 * np.pi * abs(disk.drift_velocity(p)[0])), e), e.epsilon


def efficiency(report):
    ranges = {"q_p": (1e-9, 3e-6, 0), "tau_s": (1e-4, 1, 0), "eta": (3e-4, 0.01, 0)}
    ranges |= dict.fromkeys(("i_p", "e_p"), (1e-4, 0.02, 0.5))
    points = random_points("efficiency", 400, gusty=0, radius=False, **ranges)
    points = [p for p in points if 1e-4 < jaxpeb.efficiency(params_of(p)) < 0.018][:100]
    found = np.array([over_efficiency(p, key, 0.02)[:2] for p, key in zip(points, keys(100), strict=True)])
    title = "Rate over flux against `simulate`, in per cent; targets: 2% plus three errors each, and 1% in the mean"
    report.table(title, "Points", "Mean", "χ² over the points", "Largest, in its errors")
    report_offsets(report, (len(found),), found, each=0.02)


def curvature(report):
    report.table("Further out: rate over flux against `simulate`", "Model", "ε", "Per cent")
    cases = [at(q_p=3e-6, eta=0.01), at(q_p=3e-6, eta=0.04), at(q_p=3e-5, eta=0.04), at(q_p=1e-4, eta=0.04, tau_s=0.3)]
    cases += [
        at(q_p=1e-5, eta=0.04, e_p=0.1, tau_s=0.03),
        at(q_p=1e-5, eta=0.02, i_p=0.1, h_gas=0.1, alpha_z=0.01, tau_s=0.01),
    ]
    for p, key in zip(cases, keys(len(cases)), strict=True):
        *offset, epsilon = over_efficiency(p, key, 0.007)
        report.row(label(p), f"{epsilon:.2g}", per_cent(*offset))


@cache
def surveyed(ring):
    simulate_rate(at(), keys(1)[0], rtol=0.1)  # compiles
    changes = {"eta": 0.0, "gust_x": 1.0, "gust_y": 1.0} if ring else {}
    points = [p._replace(**changes) for p, *_ in reference("survey.csv")]
    return [(p, *timed(simulate_rate, p, key, rtol=0.02)) for p, key in zip(points, keys(40), strict=True)]


def survey(report):
    report.table(
        f"Forty points to 2%, in U = {unit():.1f} s; targets: 3 U in all, 0.6 U each", "Disk", "Median", "Worst", "All"
    )
    for name, ring in {"as given": False, "η = 0, isotropic": True}.items():
        spent = np.array([seconds for *_, seconds in surveyed(ring)]) / unit()
        report.row(name, *(f"{f(spent):.3f}" for f in (np.median, max, sum)), ok=spent.sum() < 3 and spent.max() < 0.6)


def honest(report):
    report.table("Scatter over error, 50 keys to 6% at the six dearest of those; target: 0.7 to 1.3", "Model", "Ratio")
    for p, *_ in sorted(surveyed(False) + surveyed(True), key=lambda row: -row[2])[:6]:
        found = honesty(*np.transpose([simulate_rate(p, key, rtol=0.06)[:2] for key in keys(50, seed=1)]))
        report.row(label(p), f"{found:.2f}", ok=abs(found - 1) < 0.3)


def short(report):
    """Where a planet turns back, a few launches weigh most. A short run that misses them has too small an error."""
    loose = {"q_p": (1e-10, 1e-5, 0), "tau_s": (0.1, 10, 0), "e_p": (1e-3, 0.1, 0), "alpha_z": (1e-7, 0.01, 0.3)}
    thick = {"tau_s": (1e-5, 0.03, 0), "alpha_z": (1e-4, 0.1, 0), "eta": (3e-4, 5e-3, 0), "i_p": (5e-3, 0.1, 0)}
    gusty = {"q_p": (1e-10, 3e-8, 0), "tau_s": (3e-3, 0.3, 0), "alpha_z": (3e-3, 0.1, 0), "eta": (1e-3, 0.02, 0)}
    groups = {  # the points, and the long run's rtol and max_steps
        "Loose pebbles, an eccentric planet": (
            random_points("eccentric", 120, eta=(1e-3, 0.04, 0), **loose),
            0.003,
            1e8,
        ),
        "Gusts that are too fast for most to settle": (random_points("fast", 50, **gusty), 0.005, 6e7),
        "A thick layer, an inclined planet": (random_points("inclined", 80, **thick), 0.005, 3e7),
    }
    columns = "Number", "Mean, per cent", "χ² a run", "Beyond three errors", "Largest, in its errors"
    report.table("Five runs to 3% against a long one", "Points", *columns)
    for name, (points, rtol, max_steps) in groups.items():
        offsets = []
        for p, key in zip(points, keys(len(points)), strict=True):
            first, *others = jax.random.split(key, 6)
            long = simulate_rate(p, first, rtol=rtol, max_steps=max_steps)
            if long.error < 0.015 * long.rate:
                offsets += [ratio(simulate_rate(p, k, rtol=0.03), long) for k in others]
        pulls = np.divide(*np.transpose(offsets))
        chi2, worst = np.mean(pulls**2), per_cent(*offsets[np.argmax(abs(pulls))])
        mean, beyond = 100 * np.mean(offsets, axis=0)[0], np.mean(abs(pulls) > 3)
        report.row(name, len(pulls) // 5, f"{mean:+.2f}", f"{chi2:.2f}", f"{beyond:.1%}", worst, ok=chi2 < 1.3**2)


def rare(report):
    simulate_rate(at(), keys(1)[0], rtol=0.1)  # compiles
    points, u = random_points("rare", 1800), unit()
    runs = [timed(simulate_rate, p, key, rtol=0.03, max_steps=6e7) for p, key in zip(points, keys(1800), strict=True)]
    spent = np.array([seconds / u if r.error <= 0.03 * r.rate else np.inf for r, seconds in runs])
    title = f"{len(points)} random points with a solid planet, to 3%; target: 95% within 1 U"
    report.table(title, "Within 1 U", "Median", "90%")
    quantiles = (f"{x:.3f} U" for x in np.quantile(spent, [0.5, 0.9], method="higher"))
    report.row(f"{np.mean(spent < 1):.1%}", *quantiles, ok=np.mean(spent < 1) >= 0.95)
    for k in np.flatnonzero(spent > 1):
        print(label(points[k]), f"{runs[k][0].error / (runs[k][0].rate + 1e-30):.2g}")


if __name__ == "__main__":
    parts = (limits, converged, efficiency, curvature, survey, honest, short, rare)
    main({"reference": against_reference} | {part.__name__: part for part in parts})
