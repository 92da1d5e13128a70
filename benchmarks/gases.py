"""The gases of tests/data/gas.csv, written as a user would, and exact limits. The tests use them too."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpeb


def recycling(outflow, scale):
    """In at the poles, and out in the midplane."""

    def flow(at):
        x, y, z = at.position / scale
        shape = jnp.array([x * (1 - z**2), y * (1 - z**2), -z * (2 - x**2 - y**2)])
        return outflow * jnp.exp(-0.5 * (x**2 + y**2 + z**2)) * shape

    return flow


def envelope(excess, scale):
    return lambda at: 1 + excess * jnp.exp(-0.5 * at.position @ at.position / scale**2)


def gas_of(row, **settings):
    parts = {"extent": 5 * (row["obstacle"] + row["scale"])}
    if row["obstacle"]:
        parts["flow"] = lambda at: jaxpeb.sphere_flow(at, row["obstacle"])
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
    p, gas = jaxpeb.Params(1e-18, stokes * radius / eta, eta, 0.03, 0), jaxpeb.Gas(flow=jaxpeb.sphere_flow, extent=5e-5)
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
    return {"params": p, "gas": jaxpeb.Gas(flow=lambda at: jnp.array([0.0, 0.0, updraft]))}, rate


def on_grid(row, cells, spherical=False, mirrored=False):
    """A row's flow or envelope, sampled at so many cells along each axis."""
    gas, radius = gas_of(row), row["obstacle"] + row["scale"]
    if spherical:
        theta, phi = ((np.arange(cells) + 0.5) * end / cells for end in (np.pi / (1 + mirrored), 2 * np.pi))
        axes = np.geomspace(row["obstacle"] or radius / 10, (10 if row["obstacle"] else 5) * radius, cells), theta, phi
        r, t, f = np.meshgrid(*axes, indexing="ij")
        radial, azimuthal = [np.sin(t) * np.cos(f), np.sin(t) * np.sin(f), np.cos(t)], [-np.sin(f), np.cos(f), 0 * f]
        basis = np.array([radial, np.cross(azimuthal, radial, axis=0), azimuthal])
        position = r * basis[0]
    else:
        x = 4.5 * radius * np.linspace(-1, 1, cells // 2 * 2)
        axes = x, x, x[x > 0] if mirrored else x
        position, basis = np.array(np.meshgrid(*axes, indexing="ij")), np.eye(3)[..., None, None, None]

    def sampled(function):
        wind = jnp.array([-row["inflow"], -row["eta"], 0.0])
        found = jax.vmap(lambda x: function(jaxpeb.At(x, 0 * x, x[2], None, 0.0, wind)))(position.reshape(3, -1).T)
        return np.asarray(found).T.reshape(-1, *position.shape[1:])

    velocity, density = gas.flow and (basis * sampled(gas.flow)).sum(axis=1), gas.drag and sampled(gas.drag)[0]
    return jaxpeb.grid_gas(axes, velocity, density, spherical=spherical, mirrored=mirrored)
