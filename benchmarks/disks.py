"""The disks of tests/data/transit.csv, written as a user would. The tests use them too."""

import csv

import numpy as np
from gases import DATA, run_arrays

import jaxpeb

RADII = np.linspace(0.3, 1.7, 2801)


def transit_rows():
    """A value that was not measured is NaN."""
    with open(DATA / "transit.csv") as file:
        return [{k: x if k == "run" else float(x or "nan") for k, x in row.items()} for row in csv.DictReader(file)]


def expected_time(row):
    """With its error. Without a planet the rings' equation is exact. It is NaN where nothing is known."""
    return (row["rings"], 0.0) if row["q_p"] < 1e-10 else (row["time"], row["time_err"])


def profile(row, r=RADII):
    """The radii, the surface density over the undisturbed one at the planet, and the aspect ratio."""
    gap = row["depth"] * np.exp(-0.5 * ((r - row["centre"]) / row["width"]) ** 2)
    return r, r ** -row["slope"] * np.exp(-gap), row["h_gas"] * r ** row["flaring"]


def transit_gas(row, **settings):
    """Its profile or its run."""
    if not row["run"]:
        return jaxpeb.profile_gas(*profile(row), **settings)
    run = run_arrays(row["run"])
    return jaxpeb.disk_gas(
        [run["r_faces"], run["phi_faces"]],
        [run["v_r"], run["v_phi"]],
        run["density"],
        undisturbed=run["density_0"],
        flaring=row["flaring"],
        planet=(1.0, float(run["planet_phi"])),
        omega_frame=float(run["omega_frame"]),
        staggered=True,
        **settings,
    )


def transit_of(row, key, box_scale=1.0, step_scale=1.0, check=False, **options):
    gas = transit_gas(row, box_scale=box_scale, step_scale=step_scale, check=check)
    return jaxpeb.simulate_transit(transit_params(row), key, gas=gas, inflow=row["inflow"], **options)


def transit_params(row):
    """With the headwind of the undisturbed disk. The row's inflow has to be given beside them."""
    # The pressure of a 2D run is Sigma h^2 / R, and that in the midplane of a profile is Sigma h / R^2.
    steepness = row["slope"] + (1 - 2 * row["flaring"] if row["run"] else 2 - row["flaring"])
    eta = 0.5 * row["h_gas"] ** 2 * steepness
    return jaxpeb.Params(row["q_p"], row["tau_s"], eta, row["h_gas"], row["alpha_z"], row["t_corr"])
