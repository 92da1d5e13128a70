"""Cost, bias and honesty of the slopes. python benchmarks/slopes.py [estimators agreement bias errors]"""

import jax
import numpy as np
from common import LAMINAR, STANDARD, honesty, keys, label, main, timed

import jaxpeb
from jaxpeb._measurements.simulation.slopes import SPAN, contrasts, design, matters, moved

HILL = np.array([3, 0, 1, 1, 0, 0, 1, 1])
WIDE = np.log(1.15)  # for one parameter at a time, which has less bias at the same span
CASES = [STANDARD._replace(tau_s=0.03, alpha_z=0.03), STANDARD._replace(alpha_z=3e-3), STANDARD._replace(i_p=0.01)]


def names_of(p):
    return [name for name in p._fields if matters(p, name)]


def one_at_a_time(p, key, coupled=False, **options):
    """Central differences and their errors; if `coupled`, both sides share their random numbers."""
    found = []
    for name, subkey in zip(names_of(p), jax.random.split(key, 8), strict=False):
        pair = [subkey] * 2 if coupled else jax.random.split(subkey)
        up, down = (
            jaxpeb.simulate(p._replace(**{name: getattr(p, name) * np.exp(step)}), k, **options)
            for step, k in zip((WIDE, -WIDE), pair, strict=True)
        )
        found.append((np.log(up.epsilon / down.epsilon), np.hypot(up.error / up.epsilon, down.error / down.epsilon)))
    return np.transpose(found) / (2 * WIDE)


def factorial(p, key, coupled=False, **options):
    signs = design(len(names := names_of(p)))
    subkeys = [key] * len(signs) if coupled else jax.random.split(key, len(signs))
    runs = [jaxpeb.simulate(moved(p, names, row), k, **options) for row, k in zip(signs, subkeys, strict=True)]
    return contrasts(signs, np.array([run.epsilon for run in runs]))


def seconds_to_precision(estimator, p):
    """For all slopes to 0.03, scaled from the scatter over keys."""
    estimator(p, keys(1)[0])
    slopes, seconds = zip(*(timed(estimator, p, key) for key in keys(12)), strict=True)
    return np.median(seconds) * np.var(slopes, axis=0, ddof=1).mean() / 0.03**2


def estimators(report):
    of_12, of_16 = ({"n": 98_304 // runs, "sampling": "importance"} for runs in (12, 16))
    candidates = {
        "Factorial design": lambda p, key: factorial(p, key, **of_16),
        "Factorial design, common random numbers": lambda p, key: factorial(p, key, coupled=True, **of_16),
        "One at a time": lambda p, key: one_at_a_time(p, key, **of_12)[0],
        "One at a time, common random numbers": lambda p, key: one_at_a_time(p, key, coupled=True, **of_12)[0],
    }
    models = (STANDARD, CASES[0], CASES[2])
    report.table("Seconds for all slopes to ±0.03 with equal ensembles, each ± 20%", "Estimator", *map(label, models))
    for name, estimator in candidates.items():
        report.row(name, *(f"{seconds_to_precision(estimator, p):.2f}" for p in models))

    ours = np.median([timed(jaxpeb.sensitivity, STANDARD, key, atol=0.03)[1] for key in keys(7)])
    plain = seconds_to_precision(lambda p, key: one_at_a_time(p, key, n=50_000)[0], STANDARD)
    report.table("Standard model; targets: 60 s, and 10 times", "sensitivity", "Differences of plain counts", "Ratio")
    report.row(f"{ours:.2f} s", f"{plain:.1f} s", f"{plain / ours:.0f}", ok=ours < min(60, plain / 10))


def agreement(report):
    s = jaxpeb.sensitivity(LAMINAR._replace(tau_s=0.3), keys(1)[0], atol=0.002)
    report.table("Laminar, tau_s = 0.3; target: 0.02", "Parameter", "jaxpeb", "Brute force")
    for name, expected in {"q_p": 0.646, "tau_s": -0.368, "eta": -0.935}.items():
        slope, error = getattr(s.slope, name), getattr(s.error, name)
        report.row(name, f"{slope:.3f} ± {error:.3f}", f"{expected} ± 0.006", ok=abs(slope - expected) < 0.02)

    title = "Slopes, and below them central differences of independent ensembles; target: 3 errors"
    report.table(title, "Model", *STANDARD._fields[:7], "Error", "Hill sum", "Worst, in errors")
    for p in CASES:
        s, (slopes, errors) = jaxpeb.sensitivity(p, keys(1)[0], atol=0.01), one_at_a_time(p, keys(1, 1)[0], rtol=0.004)
        worst = np.max(np.abs(s.slope[: len(slopes)] - slopes) / np.hypot(s.error[0], errors))
        hill, spread = HILL @ s.slope, np.linalg.norm(HILL * s.error)
        cells = (f"{s.error[0]:.3f}", f"{hill:.3f} ± {spread:.3f}", f"{worst:.1f}")
        report.row(label(p), *(f"{x:+.3f}" for x in s.slope[:7]), *cells, ok=worst < 3 and abs(hill - 1) < 3 * spread)
        report.row("differences", *(f"{x:+.3f}" for x in [*slopes, 0][:7]), f"{errors.max():.3f}", "", "")


def bias(report):
    """The design applied to the prescription, whose exact slopes are known."""
    table = jaxpeb.calibration_table()
    found = []
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda p: jax.numpy.log(jaxpeb.efficiency(p))))
        for row in np.transpose(table.params)[table.epsilon > 1e-4]:
            p = jaxpeb.Params(*row)
            signs = design(len(names := names_of(p)))
            slopes = contrasts(signs, np.array([jaxpeb.efficiency(moved(p, names, row)) for row in signs]))
            exact = [getattr(gradient(p), name) * getattr(p, name) for name in names]
            found.append((np.abs(slopes - np.array(exact)).max(), np.abs(exact).max(), p.e_p))
    worst, steepest, e_p = np.transpose(found)
    report.table(
        f"Bias of the worst slope at a span of {SPAN}, on the prescription", "Points", "Number", "Median", "Most"
    )
    for name, rows in {
        "e_p = 0, no slope steeper than 1.5": (e_p == 0) & (steepest <= 1.5),
        "e_p = 0, steeper": (e_p == 0) & (steepest > 1.5),
        "eccentric": e_p > 0,
    }.items():
        report.row(name, rows.sum(), f"{np.median(worst[rows]):.4f}", f"{worst[rows].max():.3f}")


def errors(report):
    title = "Scatter over reported error for 30 keys, ± 0.13; target: within 0.4 of 1"
    report.table(title, "Model", *STANDARD._fields[:7])
    for p in [LAMINAR, STANDARD, *CASES[::2]]:
        runs = np.array([jaxpeb.sensitivity(p, key, atol=0.06)[:2] for key in keys(30)])[..., : len(names_of(p))]
        ratios = honesty(runs[:, 0], runs[:, 1])
        report.row(label(p), *(f"{x:.2f}" for x in ratios), *[""] * (7 - len(ratios)), ok=abs(ratios - 1).max() < 0.4)


PARTS = {"estimators": estimators, "agreement": agreement, "bias": bias, "errors": errors}

if __name__ == "__main__":
    main(PARTS)
