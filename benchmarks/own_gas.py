"""Is the general sampler right in a user's gas, and how fast is it? python benchmarks/own_gas.py [PART ...]

The parts are rows, limits, grids, empty, random, epstein, honest, steps, solid, extents, thick, runs and cropped.
U is the time of a million pebbles of the standard model, by plain counting.
"""

from dataclasses import replace

import gases
import numpy as np
from common import (
    at,
    honesty,
    keys,
    label,
    main,
    offset_cells,
    random_points,
    reference,
    relative,
    rows_of,
    simulate,
    simulate_rate,
    timed,
    unit,
    within,
)

import jaxpeb
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.trees import first
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._flight.common.streams import words_of
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation.ensemble import Setup, measure
from jaxpeb._measurements.simulation.gas import in_gas

ROWS = rows_of("gas.csv")
HARD = dict.fromkeys(ROWS[0], 0.0) | jaxpeb.Params(3e-6, 1e-3, 3e-3, 0.05, 1e-4)._asdict()
HARD |= {"outflow": 4e-3, "scale": 1.2e-3}
EMPTY = jaxpeb.Gas(check=False)


def kind(row):
    return next(name for name in ("obstacle", "outflow", "envelope", "epstein", "alpha_surface") if row[name])


def cost(row, key, rtol, check):
    """The rate, and its time in U."""
    gases.measured(row, key, n=64)  # compiles
    found, seconds = timed(gases.measured, row, key, rtol=rtol, gas=gases.gas_of(row, check=check))
    return found, seconds / unit()


def rows(report):
    title = f"gas.csv to 2%, in U = {unit():.1f} s; targets: 2% plus three errors, a median of 1 U and at most 10 U"
    report.table(title, "Row", "Gas", "Per cent", "U", "U without the check")
    spent = []
    for k, (row, key) in enumerate(zip(ROWS, keys(len(ROWS)), strict=True)):
        (found, checked), (_, bare) = (cost(row, key, 0.02, check) for check in (True, False))
        spent.append((checked, bare))
        ok = within(found, row["rate"], row["rate_err"]) and checked < 10
        report.row(k, kind(row), relative(found, row["rate"]), f"{checked:.2f}", f"{bare:.2f}", ok=ok)
    report.row("median", "", "", *(f"{x:.2f}" for x in np.median(spent, axis=0)), ok=np.median(spent, axis=0)[0] < 1)
    (found, checked), (_, bare) = (cost(HARD, keys(1)[0], 0.03, check) for check in (True, False))
    report.row("tight, to 3%", "outflow", f"{found.rate:.3g}", f"{checked:.2f}", f"{bare:.2f}", ok=checked < 10)


def limits(report):
    report.table("Exact limits; targets: 2%, and 0.005 for the smallest share", "Limit", "Exact", "Measured")
    for stokes, share in gases.SHARES.items():
        arguments, _ = gases.sphere(stokes)
        rate = jaxpeb.simulate_rate(key=keys(1)[0], n=50_000, **arguments).rate
        found = (rate / (2 * arguments["r_planet"] * arguments["params"].eta)) ** 2
        ok = abs(found - share) < (0.005 if share < 0.1 else 0.02 * share)
        report.row(f"sphere's share, K = {stokes}", share, f"{found:.4f}", ok=ok)
    cases = {f"Epstein layer, α_z = {x}": gases.epstein_layer(x) for x in (1e-4, 1e-3, 1e-2)}
    cases |= {f"layer lifted by {x} h_P": gases.lifted_layer(x) for x in (1, -1.5)}
    for name, (arguments, exact) in cases.items():
        found = jaxpeb.simulate_rate(key=keys(1)[0], rtol=0.007, **arguments)
        report.row(name, f"{exact:.4g}", f"{relative(found, exact)}%", ok=within(found, exact))


def grids(report):
    sizes = 32, 64, 128
    report.table("Per cent from gas.csv, by the cells along each axis of a grid", "Row", "Gas", "Grid", *sizes)
    for k, spherical in ((1, True), (5, True), (6, False), (8, False)):
        row = ROWS[k]
        on_grids = (gases.on_grid(row, cells, spherical, mirrored=k == 6) for cells in sizes)
        found = [gases.measured(row, keys(1)[0], rtol=0.005, gas=replace(gas, check=False)) for gas in on_grids]
        name, ok = "spherical" if spherical else "Cartesian", within(found[-1], row["rate"], row["rate_err"])
        report.row(k, kind(row), name, *(relative(x, row["rate"]) for x in found), ok=ok)


def summary(report, name, pairs):
    """Of (result, expected value, its error)."""
    offsets = np.array([(r[0] / x - 1, np.hypot(r.error, error) / x) for r, x, error in pairs])
    report.row(name, len(pairs), *offset_cells(offsets), ok=all(within(*pair) for pair in pairs))


COLUMNS = "Points", "Mean, per cent", "χ² a point", "Largest, in its errors"


def empty(report):
    report.table("`Gas()` against brute force; target: 2% plus three errors", "Table", *COLUMNS)
    work = {"rtol": 0.015, "max_steps": 3e8, "gas": EMPTY}
    rates = zip(reference("local.csv", "length", "rate"), keys(21), strict=True)
    summary(report, "local.csv", [(simulate_rate(p, key, **work), *rest) for (p, _, *rest), key in rates])
    shares = zip(reference("efficiency.csv"), keys(21), strict=True)
    found = [(simulate(p, key, miss_depth=depth, **work), *rest) for (p, depth, *rest), key in shares]
    summary(report, "efficiency.csv", found)


def random(report):
    """Those points are left out at which 1e7 steps do not give 5%."""
    report.table("`Gas()` against the tuned sampler, at 120 random points", "Quantity", *COLUMNS)
    pairs = []
    for p, key in zip(random_points("plain", 120, rings=0.25), keys(120), strict=True):
        found = simulate_rate(p, key, rtol=0.015, max_steps=1e7, gas=EMPTY)
        if found.error < 0.05 * found.rate:
            pairs.append((found, *simulate_rate(p, key, rtol=0.01, max_steps=2e7)[:2]))
    summary(report, "rate", pairs)


def epstein(report):
    report.table("Epstein drag: ε against the rate over the flux, with the drift of gas.csv", "Model", "ε", "Per cent")
    row, gas = ROWS[10], jaxpeb.Gas(drag=jaxpeb.epstein_drag)
    p = at(**gases.params_in(row)._asdict())
    found, expected = simulate(p, keys(1)[0], rtol=0.015, gas=gas), row["rate"] / (2 * np.pi * abs(row["drift"]))
    report.row(label(p), f"{found.epsilon:.3g}", relative(found, expected), ok=within(found, expected))


def honest(report):
    report.table("Scatter over error, 50 keys to 5%; target: 0.7 to 1.3", "Row", "Gas", "Ratio")
    for k in (0, 2, 5, 6, 7, 9, 11, 12):
        gas = gases.gas_of(ROWS[k], check=False)
        found = honesty(*np.transpose([gases.measured(ROWS[k], key, rtol=0.05, gas=gas)[:2] for key in keys(50)]))
        report.row(k, kind(ROWS[k]), f"{found:.2f}", ok=abs(found - 1) < 0.3)


def steps(report):
    """What the tolerances of a step leave of its error, where the gas has fine structure or pebbles plunge."""
    report.table("Per cent from the reference; target: 1.5% plus three errors", "Case", "Default", "Half the step")
    for row in rows_of("sphere.csv"):
        p = at(**{name: row[name] for name in ("q_p", "tau_s", "eta", "r_planet")}, alpha_z=0)
        found = [simulate_rate(p, keys(1)[0], rtol=0.003, gas=replace(gases.SPHERE, step_scale=x)) for x in (1, 0.5)]
        report.row(
            f"sphere, {label(p)}",
            *(relative(x, row["rate"]) for x in found),
            ok=within(found[0], row["rate"], 0, 0.015),
        )
    p = at(q_p=1e-8, tau_s=10, eta=0.01, alpha_z=0)
    tuned = simulate_rate(p, keys(1)[0], rtol=0.003)
    found = [simulate_rate(p, keys(1)[0], rtol=0.005, gas=replace(EMPTY, step_scale=x)) for x in (1, 0.5)]
    report.row(
        f"{label(p)}, from the tuned rate",
        *(relative(x, tuned.rate) for x in found),
        ok=within(found[0], *tuned[:2], 0.015),
    )


def effort(p, gas):
    """The relative error that a rate has when it stops for 5% or for 1e7 steps, and those steps."""
    setup = Setup(as_arrays(p), as_arrays(Settings(importance=1.0)), words_of(keys(1)[0]))
    setup, sampler = in_gas(setup, RateSampler(), gas)
    found = first(measure([setup], sampler, Goal(0.05, 1e7)))
    return found.reported.error / (found.result.value + 1e-30), found.totals.steps.sum()


def solid(report):
    columns = "Reach 5% within 1e7 steps", "Steps over the tuned sampler's: median", "Most"
    report.table("Forty random solid planets; targets: 34 with five radii, and 30 with a scale height", "Gas", *columns)
    points = random_points("solid", 40)
    tuned = np.array([effort(p, None) for p in points])
    report.row("the paper's, by the tuned sampler", (tuned[:, 0] <= 0.05).sum(), "", "")
    for name, extent in (("five radii", gases.SPHERE.extent), ("a scale height", lambda at: at.params.h_gas)):
        found = np.array([effort(p, replace(gases.SPHERE, extent=extent)) for p in points])
        count, ratio = (found[:, 0] <= 0.05).sum(), found[:, 1] / tuned[:, 1]
        ok = count >= (34 if "radii" in name else 30)
        report.row(f"sphere, with an extent of {name}", count, f"{np.median(ratio):.1f}", f"{ratio.max():.0f}", ok=ok)


def extents(report):
    """The box is sized by where the probes find the gas disturbed. Is that far enough?"""
    report.table("With an extent of a scale height, against one of five radii in twice the box", "Gas", *COLUMNS)
    wide, large = replace(gases.SPHERE, extent=lambda at: at.params.h_gas), replace(gases.SPHERE, box_scale=2.0)
    work, pairs = {"rtol": 0.015, "max_steps": 1e7}, []
    for p, key, other in zip(random_points("solid", 40), keys(80)[:40], keys(80)[40:], strict=True):
        found, expected = simulate_rate(p, key, gas=wide, **work), simulate_rate(p, other, gas=large, **work)
        if max(found.error / (found.rate + 1e-30), expected.error / (expected.rate + 1e-30)) < 0.05:
            pairs.append((found, *expected[:2]))
    summary(report, "sphere", pairs)


def thick(report):
    report.table("The Athena++ run in a thick layer, to 2%", "τ_s", "α_z", "Rate", "U")
    gas, row = gases.athena(check=False), gases.runs()[0]
    for tau_s, alpha_z in ((0.1, 1e-2), (0.01, 1e-3), (1e-3, 1e-3)):
        p = at(q_p=1.25e-5, tau_s=tau_s, eta=5e-3, h_gas=0.05, alpha_z=alpha_z, r_planet=row["r_planet"])
        simulate_rate(p, keys(1)[0], n=64, gas=gas)  # compiles
        found, seconds = timed(simulate_rate, p, keys(1)[0], rtol=0.02, gas=gas)
        report.row(tau_s, alpha_z, f"{found.rate:.3g} ± {found.error:.1g}", f"{seconds / unit():.1f}")


def runs(report):
    title = "Hydrodynamic runs; targets: 1.5% and 3%, plus three errors"
    report.table(title, "Run", "τ_s", "Per cent", "Held", "U", "Per cent with half the step")
    for row in gases.runs():
        gases.in_run(row, keys(1)[0], n=64)  # compiles
        rtol, slack = (0.003, 0.015) if row["quantity"] == "rate" else (0.01, 0.03)
        found, seconds = timed(gases.in_run, row, keys(1)[0], rtol=rtol)
        finer = gases.in_run(row, keys(1)[0], step_scale=0.5, rtol=rtol)
        usual, half = (relative(x, row["value"]) if row["value"] else "no hits" for x in (found, finer))
        cells = row["run"], row["tau_s"], usual, f"{found[-1]:.2g}", f"{seconds / unit():.1f}", half
        report.row(*cells, ok=within(found, row["value"], row["error"], slack))


def cropped(report):
    """No target: the outer wake shapes the pebbles' paths, so a smaller run is another gas."""
    run, rows = gases.run_arrays("fargo_10_earths.npz"), gases.runs()[5:8]
    title = "Per cent from the whole run of 10 Earth masses, if it is cut off"
    report.table(title, "Outer radius", *(f"τ_s = {row['tau_s']}" for row in rows))
    for cells in (116, 104, 90):
        *velocity, density = (x[:cells] for x in (run["v_r"], run["v_phi"], run["density"] / run["density_0"][:, None]))
        axes, frame = [run["r_faces"][: cells + 1], run["phi_faces"]], float(run["omega_frame"])
        gas = jaxpeb.disk_gas(axes, velocity, density, omega_frame=frame, staggered=True, check=False)
        points = (at(q_p=3e-5, tau_s=row["tau_s"], eta=1.875e-3, h_gas=0.05, alpha_z=0) for row in rows)
        found = (simulate(p, keys(1)[0], rtol=0.015, gas=gas) for p in points)
        report.row(f"{gas.outer_radius:.2f}", *(relative(x, row["value"]) for x, row in zip(found, rows, strict=True)))


if __name__ == "__main__":
    parts = rows, limits, grids, empty, random, epstein, honest, steps, solid, extents, thick, runs, cropped
    main({part.__name__: part for part in parts})
