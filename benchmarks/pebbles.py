"""Are impacts, maps and torques right, and how fast are they? python benchmarks/pebbles.py [PART ...]

The parts are torque, cut, impacts, maps and honest. U is the time of a million plain pebbles of the standard model.
"""

import numpy as np
from common import STANDARD, honesty, keys, main, relative, rows_of, timed, unit, within
from gases import keywords_in, params_in

import jaxpeb

TORQUES, IMPACTS = rows_of("torque.csv"), rows_of("impacts.csv")
MAPS = {
    "standard": (STANDARD, "vertical"),
    "isotropic ring": (jaxpeb.Params(3e-6, 0.1, 0, 0.05, 1e-4), "isotropic"),
    "tight pebbles": (jaxpeb.Params(3e-8, 0.01, 5e-3, 0.05, 1e-4), "vertical"),
    "loose pebbles, laminar": (jaxpeb.Params(3e-6, 1, 1e-3, 0.05, 0), "vertical"),
}


def expected_torque(row):
    """With its error: the flux times the table's impulse."""
    flux = 4 * np.pi * row["eta"] * row["tau_s"] / (1 + row["tau_s"] ** 2)
    return flux * row["impulse"], flux * row["impulse_err"]


def speed_and_spin(row, hits):
    """The means in the table's units, and their errors for independent hits, which is cautious."""
    escape, (position, velocity, weight) = np.sqrt(2 * row["q_p"] / row["r_planet"]), map(np.asarray, hits[:3])
    values = np.array([np.linalg.norm(velocity, axis=1), np.cross(position, velocity)[:, 2] / row["r_planet"]]) / escape
    mean = np.average(values, axis=1, weights=weight)
    return mean, np.linalg.norm((values - mean[:, None]) * weight / weight.sum(), axis=1)


def torque_at(row, key, **options):
    return jaxpeb.simulate_torque(params_in(row), key, **{"r_planet": row["r_planet"]} | options)


def torque(report):
    title = f"torque.csv, in U = {unit():.1f} s; targets: 3% plus three errors; laminar in 2 U, α_z = 1e-3 in 20 U"
    report.table(title, "q_p", "τ_s", "α_z", "To", "U", "Per cent from brute force, in a longer run")
    torque_at(TORQUES[0], keys(1)[0], n=64)  # compiles
    for row, rtol, most in zip(TORQUES, (0.03, 0.03, 0.03, 0.05, 0.5), (2, 2, 2, 20, np.inf), strict=True):
        spent = timed(torque_at, row, keys(2)[0], rtol=rtol)[1] / unit()
        found, expected = torque_at(row, keys(2)[1], rtol=rtol / 3), expected_torque(row)
        cells = row["q_p"], row["tau_s"], row["alpha_z"], f"{rtol:.0%}", f"{spent:.2f}", relative(found, expected[0])
        report.row(*cells, ok=spent < most and within(found, *expected, slack=0.03))


def cut(report):
    cuts = 0.03, 0.2, 0.4
    report.table("Per cent by which the torque moves from an inner cut of 0.1 Hill radii", "τ_s", "α_z", *cuts)
    for row, rtol in ((TORQUES[0], 0.01), (TORQUES[2], 0.01), (TORQUES[3], 0.02)):
        usual, *others = (torque_at(row, keys(1)[0], rtol=rtol, r_planet=0.0, inner_cut=x) for x in (0.1, *cuts))
        report.row(row["tau_s"], row["alpha_z"], *(relative(x, usual.torque) for x in others))


def impacts(report):
    report.table("From impacts.csv; target: 0.005 plus three errors", "q_p", "τ_s", "Rate, per cent", "Speed", "Spin")
    for row in IMPACTS:
        hits = jaxpeb.impacts(params_in(row), keys(1)[0], 20_000, **keywords_in(row))
        mean, error = speed_and_spin(row, hits)
        offset, error = mean - [row["speed"], row["spin"]], np.hypot(error, [row["speed_err"], row["spin_err"]])
        cells = (f"{x:+.4f} ± {e:.4f}" for x, e in zip(offset, error, strict=True))
        rate = f"{100 * (hits.weight.sum() / row['rate'] - 1):+.1f}"
        report.row(row["q_p"], row["tau_s"], rate, *cells, ok=(abs(offset) < 0.005 + 3 * error).all())


def map_of(name, key, cells, **options):
    p, turbulence = MAPS[name]
    edges = 4 * (p.q_p / 3) ** (1 / 3) * np.linspace(-1, 1, cells + 1)
    return jaxpeb.pebble_density(p, key, edges, edges, turbulence=turbulence, **options)


def maps(report):
    title = f"128 by 128 cells within 4 Hill radii, in U = {unit():.1f} s; target: 10 U"
    report.table(title, "Model", "U", "Median error", "95% of the errors")
    map_of("standard", keys(1)[0], 2, n=64)  # compiles
    for name in MAPS:
        found, seconds = timed(map_of, name, keys(1)[0], 128)
        errors = (f"{x:.3f}" for x in np.quantile(found.error, [0.5, 0.95]))
        report.row(name, f"{seconds / unit():.1f}", *errors, ok=seconds < 10 * unit())


def honest(report):
    report.table("Scatter over error, from 50 keys; target: 0.7 to 1.3", "What", "Ratio")
    runs = {
        f"torque, α_z = {row['alpha_z']}": [torque_at(row, key, n=8192)[:2] for key in keys(50)] for row in TORQUES[::3]
    }
    samples = (jaxpeb.impacts(params_in(IMPACTS[2]), key, 500, **keywords_in(IMPACTS[2])) for key in keys(50))
    runs["rate of the impacts"] = [(hits.weight.sum(), hits.error) for hits in samples]
    for name in list(MAPS)[:2]:
        runs[f"median cell of 16 by 16, {name}"] = [map_of(name, key, 16, n=2048)[:2] for key in keys(50)]
    for name, found in runs.items():
        ratio = np.median(honesty(*np.swapaxes(found, 0, 1)))
        report.row(name, f"{ratio:.2f}", ok=abs(ratio - 1) < 0.3)


if __name__ == "__main__":
    main({part.__name__: part for part in (torque, cut, impacts, maps, honest)})
