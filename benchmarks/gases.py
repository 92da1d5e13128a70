"""The gases of tests/data/gas.csv, written as a user would, and exact limits. The tests use them too."""

import csv
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpeb

DATA = Path(__file__).parents[1] / "tests" / "data"  # importing `common` would silence our warnings in the tests
SPHERE = jaxpeb.Gas(flow=jaxpeb.sphere_flow, extent=lambda at: 5 * at.r_planet, check=False)


def recycling(outflow, scale):
    """In at the poles, and out in the midplane."""

    def flow(at):
        x, y, z = at.position / scale
        shape = jnp.array([x * (1 - z**2), y * (1 - z**2), -z * (2 - x**2 - y**2)])
        return outflow * jnp.exp(-0.5 * (x**2 + y**2 + z**2)) * shape

    return flow


def envelope(excess, scale):
    return lambda at: 1 + excess * jnp.exp(-0.5 * at.position @ at.position / scale**2)


def mixed(drag=1, flow=(0, 0, 0), force=(0, 0, 0), *, excess=0, braking=0, sink=0, scale=1, **settings):
    """Many gases with one code, and so with one compilation.

    `drag`, `flow` and `force` are uniform. `excess` is that of an `envelope` with this `scale`, and `braking` is the
    same written as a force. `sink` is the strength of a flow into a point two scales outside the planet.
    """
    drag, excess, braking, sink, scale = map(float, (drag, excess, braking, sink, scale))

    def whole_flow(at):
        offset = at.position / scale - jnp.array([2.0, 0.0, 0.0])
        return jnp.array(flow, float) - sink * offset * jnp.exp(-0.5 * offset @ offset)

    def whole_force(at):
        wind = at.wind + jnp.array([0, -1.5 * at.position[0], 0])
        return jnp.array(force, float) + (envelope(braking, scale)(at) - 1) * (wind - at.velocity) / at.params.tau_s

    return jaxpeb.Gas(
        flow=whole_flow, drag=lambda at: drag * envelope(excess, scale)(at), force=whole_force, **settings
    )


def roundabout(outflow, scale):
    """The flow `recycling`, with operations that neither XLA's usual kernel nor the fused round can take."""

    def flow(at):
        turn = jnp.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])  # about which the flow is symmetric
        turned = recycling(outflow, scale)(at._replace(position=turn @ at.position))
        return turn.T @ turned + 0 * jnp.sort(at.position).cumsum()

    return jaxpeb.Gas(flow=flow, extent=5 * scale, check=False)


def gas_of(row, **settings):
    parts = {"extent": 5 * row["scale"]}
    if row["obstacle"]:  # which is the planet
        parts = {"flow": SPHERE.flow, "extent": SPHERE.extent}
    if row["outflow"]:
        parts["flow"] = recycling(row["outflow"], row["scale"])
    if row["envelope"]:
        parts["drag"] = envelope(row["envelope"], row["scale"])
    if row["epstein"]:
        parts["drag"] = jaxpeb.epstein_drag
    if row["alpha_surface"]:
        parts["alpha_z"] = jaxpeb.layered_profile(row["alpha_z"], row["alpha_surface"])
    return jaxpeb.Gas(**parts | settings)


def measured(row, key, **options):
    """The rate at a row of a table, in its gas unless another is given."""
    options = {"gas": gas_of(row)} | options if "obstacle" in row else options
    return jax.device_get(jaxpeb.simulate_rate(params_in(row), key, **keywords_in(row), **options))


def params_in(row):
    return jaxpeb.Params(*(row[name] for name in jaxpeb.Params._fields))


def keywords_in(row):
    return {"r_planet": row["r_planet"], "inflow": row["inflow"], "turbulence": (row["gust_x"], row["gust_y"], 1)}


# Exact limits: the arguments of `simulate_rate`, and the rate. The sphere's shares are from a separate ODE solution.
SHARES = {0.08: 0.0, 0.2: 0.034, 0.5: 0.242, 1: 0.456, 2: 0.651, 5: 0.831, 10: 0.909}


def sphere(stokes, radius=1e-5, eta=5e-3):
    """Without gravity, in a laminar sheet. `stokes` is tau_s eta / radius."""
    p, gas = jaxpeb.Params(1e-18, stokes * radius / eta, eta, 0.03, 0), replace(SPHERE, check=True)
    return {"params": p, "r_planet": radius, "gas": gas}, 2 * radius * eta * SHARES[stokes] ** 0.5


def epstein_layer(alpha_z):
    """Gauss's law, with the midplane density of a layer whose pebbles are looser higher up."""
    p, z = jaxpeb.Params(1e-6, 1e-3, 2e-3, 0.05, alpha_z), np.linspace(-6, 6, 2001)
    column = p.h_gas * np.trapezoid(np.exp(-(z**2) / 2 - p.tau_s / alpha_z * np.expm1(z**2 / 2)), z)
    return {"params": p, "gas": jaxpeb.Gas(drag=jaxpeb.epstein_drag)}, 4 * np.pi * p.q_p * p.tau_s / column


def lifted_layer(heights):
    """Gauss's law, in an updraft that lifts the layer by so many of its scale heights."""
    p = jaxpeb.Params(1e-6, 1e-3, 2e-3, 0.05, 1e-3)
    height = p.h_gas * np.sqrt(p.alpha_z / (p.tau_s + p.alpha_z) / (1 + (p.tau_s + p.alpha_z) / (p.tau_s + 1)))
    updraft = heights * height * (p.tau_s + p.alpha_z)
    rate = 4 * np.pi * p.q_p * p.tau_s * np.exp(-(heights**2) / 2) / (np.sqrt(2 * np.pi) * height)
    return {"params": p, "gas": mixed(flow=(0, 0, updraft))}, rate


def run_arrays(name):
    return np.load(DATA / name)


def athena(**settings):
    """The run round the planet, whose reader gives the indices as (phi, theta, r)."""
    run = run_arrays("athena_run.npz")
    axes, velocity = [run[f"x{k}v"] for k in "123"], [run[f"vel{k}"].T for k in "123"]
    units = {"length": 0.05, "headwind": 0.1, "scale_height": 1}
    return jaxpeb.grid_gas(axes, velocity, run["rho"].T, spherical=True, mirrored=True, **units | settings)


def fargo(name, **settings):
    """A run round the star, and its `Params` at tau_s = 0.1."""
    run = run_arrays(name)
    gas = jaxpeb.disk_gas(
        [run["r_faces"], run["phi_faces"]],
        [run["v_r"], run["v_phi"]],
        run["density"] / run["density_0"][:, None],
        planet=(1.0, float(run["planet_phi"])),
        omega_frame=float(run["omega_frame"]),
        staggered=True,
        **settings,
    )
    return gas, jaxpeb.Params(float(run["q_p"]), 0.1, 1.875e-3, 0.05, 0)


def runs():
    """The rows of runs.csv."""
    with open(DATA / "runs.csv") as file:
        return [
            {k: x if k in ("run", "quantity") else float(x) for k, x in row.items()} for row in csv.DictReader(file)
        ]


def in_run(row, key, step_scale=1.0, **options):
    """The rate or epsilon at such a row."""
    settings = {"check": False, "step_scale": step_scale}
    if row["quantity"] == "rate":
        p = jaxpeb.Params(1.25e-5, row["tau_s"], 5e-3, 0.05, 0)
        return jaxpeb.simulate_rate(p, key, r_planet=row["r_planet"], gas=athena(**settings), **options)
    gas, p = fargo(row["run"], **settings)
    return jaxpeb.simulate(p._replace(tau_s=row["tau_s"]), key, gas=gas, **options)


def spherical_basis(r, theta, phi):
    """The positions of a spherical grid, and its three unit vectors there."""
    r, t, f = np.meshgrid(r, theta, phi, indexing="ij")
    radial, azimuthal = [np.sin(t) * np.cos(f), np.sin(t) * np.sin(f), np.cos(t)], [-np.sin(f), np.cos(f), 0 * f]
    return r * np.array(radial), np.array([radial, np.cross(azimuthal, radial, axis=0), azimuthal])


def sphere_on_grid(p, radius, cells=(128, 32, 128), **settings):
    """`sphere_flow` as a run would hold it: at the centres of cells that start on the sphere."""
    r, theta, phi = (
        np.geomspace(1, 16.7, cells[0] + 1),
        np.linspace(0, np.pi, cells[1] + 1),
        np.linspace(0, 2 * np.pi, cells[2] + 1),
    )
    faces = radius * r, theta, phi
    position, basis = spherical_basis(*((x[1:] + x[:-1]) / 2 for x in faces))
    flow = jaxpeb.evaluate_gas(jaxpeb.Gas(flow=jaxpeb.sphere_flow), p, *position, r_planet=radius).flow
    return jaxpeb.grid_gas(
        faces, (basis * np.moveaxis(np.asarray(flow), -1, 0)).sum(axis=1), spherical=True, **settings
    )


def on_grid(row, cells, spherical=False, mirrored=False):
    """A row's flow or envelope, sampled at so many cells along each axis."""
    gas, radius = gas_of(row), row["obstacle"] + row["scale"]
    if spherical:
        theta, phi = ((np.arange(cells) + 0.5) * end / cells for end in (np.pi / (1 + mirrored), 2 * np.pi))
        axes = np.geomspace(row["obstacle"] or radius / 10, (10 if row["obstacle"] else 5) * radius, cells), theta, phi
        position, basis = spherical_basis(*axes)
    else:
        x = 4.5 * radius * np.linspace(-1, 1, cells // 2 * 2)
        axes = x, x, x[x > 0] if mirrored else x
        position, basis = np.array(np.meshgrid(*axes, indexing="ij")), np.eye(3)[..., None, None, None]

    def sampled(function):
        wind = jnp.array([-row["inflow"], -row["eta"], 0.0])
        found = jax.vmap(lambda x: function(jaxpeb.At(x, 0 * x, x[2], None, row["obstacle"], wind)))(
            position.reshape(3, -1).T
        )
        return np.asarray(found).T.reshape(-1, *position.shape[1:])

    velocity, density = gas.flow and (basis * sampled(gas.flow)).sum(axis=1), gas.drag and sampled(gas.drag)[0]
    return jaxpeb.grid_gas(axes, velocity, density, spherical=spherical, mirrored=mirrored)
