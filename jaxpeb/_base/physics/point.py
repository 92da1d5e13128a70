"""The numbers that the equations are written in."""

from typing import Any, NamedTuple, TypeAlias

# A Python number, a NumPy or JAX array, or a tracer.
Real: TypeAlias = Any

T_CORR = 1.0  # the default of t_corr. That of every other optional number is 0, for no such effect.


class Point(NamedTuple):
    """The fields of `Params`, whose length is fixed, and the numbers that are given beside it."""

    q_p: Real
    tau_s: Real
    eta: Real
    h_gas: Real
    alpha_z: Real
    t_corr: Real = T_CORR
    i_p: Real = 0.0
    e_p: Real = 0.0
    r_planet: Real = 0.0
    inflow: Real = 0.0
    gust_x: Real = 0.0  # the gas's rms speeds in the plane, over the vertical one
    gust_y: Real = 0.0


PARAMS = ("q_p", "tau_s", "eta", "h_gas", "alpha_z", "t_corr", "i_p", "e_p")
BESIDE = ("r_planet", "inflow")
GUSTS = ("gust_x", "gust_y")
