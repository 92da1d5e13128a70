"""The gases of tests/data/gas.csv, written as a user would. benchmarks/reference/local.c has the same."""

import jax.numpy as jnp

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
