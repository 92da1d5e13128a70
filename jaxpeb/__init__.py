"""Pebble accretion efficiencies in JAX, after Ormel & Liu (2018, A&A 615, A178)."""

from jaxpeb._emulator.emulate import Emulation, emulate
from jaxpeb._engine.estimate import Result
from jaxpeb._files.constants import load_constants, save_constants
from jaxpeb._files.tables import calibration_table, read_table
from jaxpeb._fit.refit import Fit, refit
from jaxpeb._fit.table import Table
from jaxpeb._physics.params import Params
from jaxpeb._physics.prescription import PUBLISHED, Constants
from jaxpeb._physics.ranges import JaxpebWarning
from jaxpeb._physics.units import physical_params
from jaxpeb._sweep.sweep import sweep
from jaxpeb._transport.profiles import layered_profile
from jaxpeb._transport.vertical import VerticalResult, vertical
from jaxpeb._verbs.efficiency import (
    approach_velocity,
    ballistic_efficiency,
    capture_probability,
    combine_limits,
    critical_velocity,
    effective_scale_height,
    efficiency,
    efficiency_2d,
    efficiency_3d,
    growth_mass,
    k_abs,
    pebble_rms_velocity,
    pebble_scale_height,
    rate_P,
    rate_R,
    settling_fraction,
)
from jaxpeb._verbs.sensitivity import Sensitivity, sensitivity
from jaxpeb._verbs.simulate import simulate
from jaxpeb._verbs.trajectories import Trajectories, trajectories
from jaxpeb._version import __version__

__all__ = [
    "PUBLISHED",
    "Constants",
    "Emulation",
    "Fit",
    "JaxpebWarning",
    "Params",
    "Result",
    "Sensitivity",
    "Table",
    "Trajectories",
    "VerticalResult",
    "__version__",
    "approach_velocity",
    "ballistic_efficiency",
    "calibration_table",
    "capture_probability",
    "combine_limits",
    "critical_velocity",
    "effective_scale_height",
    "efficiency",
    "efficiency_2d",
    "efficiency_3d",
    "emulate",
    "growth_mass",
    "k_abs",
    "layered_profile",
    "load_constants",
    "pebble_rms_velocity",
    "pebble_scale_height",
    "physical_params",
    "rate_P",
    "rate_R",
    "read_table",
    "refit",
    "save_constants",
    "sensitivity",
    "settling_fraction",
    "simulate",
    "sweep",
    "trajectories",
    "vertical",
]
