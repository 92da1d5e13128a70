from ._files.constants import load_constants, save_constants
from ._files.tables import calibration_table, read_table
from ._fit.refit import Fit, refit
from ._fit.table import Table
from ._formulas.efficiency import (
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
from ._formulas.emulate import Emulation, RateEmulation, accretion_rate, emulate, emulate_rate
from ._formulas.physical import physical_params
from ._inputs.params import Params
from ._inputs.warnings import JaxpebWarning
from ._physics.prescription import PUBLISHED, Constants
from ._sampling.estimate import Rate, Result
from ._simulation.sensitivity import Sensitivity, sensitivity
from ._simulation.simulate import simulate, simulate_rate
from ._simulation.trajectories import Trajectories, trajectories
from ._sweep.sweep import sweep
from ._transport.profiles import layered_profile
from ._transport.vertical import VerticalResult, vertical
from ._version import __version__

__all__ = [
    "PUBLISHED",
    "Constants",
    "Emulation",
    "Fit",
    "JaxpebWarning",
    "Params",
    "Rate",
    "RateEmulation",
    "Result",
    "Sensitivity",
    "Table",
    "Trajectories",
    "VerticalResult",
    "__version__",
    "accretion_rate",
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
    "emulate_rate",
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
    "simulate_rate",
    "sweep",
    "trajectories",
    "vertical",
]
