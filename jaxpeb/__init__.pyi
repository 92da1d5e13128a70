from ._base.files.tables import calibration_table, read_table
from ._base.inputs.params import Params
from ._base.inputs.table import Table
from ._base.inputs.warnings import JaxpebWarning
from ._base.physics.prescription import PUBLISHED, Constants
from ._flight.gas.disk import disk_gas
from ._flight.gas.gap import gap_gas
from ._flight.gas.gas import At, Gas
from ._flight.gas.grid import grid_gas
from ._flight.gas.profile import profile_gas
from ._flight.gas.ready import epstein_drag, sphere_flow
from ._interface.plots.correction import plot_correction
from ._interface.plots.gas import plot_gas
from ._interface.plots.transit import plot_transit
from ._measurements.simulation.density import Density, pebble_density
from ._measurements.simulation.impacts import Impacts, impacts
from ._measurements.simulation.inspection import GasValues, evaluate_gas
from ._measurements.simulation.sensitivity import Sensitivity, sensitivity
from ._measurements.simulation.simulate import Rate, Result, simulate, simulate_rate
from ._measurements.simulation.stepper import Pebble, Stepper, stepper
from ._measurements.simulation.torque import Torque, simulate_torque
from ._measurements.simulation.trajectories import Trajectories, trajectories
from ._measurements.simulation.transit import Transit, simulate_transit
from ._measurements.sweep.sweep import sweep
from ._measurements.transport.profiles import layered_profile
from ._measurements.transport.vertical import VerticalResult, vertical
from ._surrogates.correction.learn import correction
from ._surrogates.fit.constants import load_constants, save_constants
from ._surrogates.fit.refit import Fit, refit
from ._surrogates.formulas.accretion import accretion_rate
from ._surrogates.formulas.correction import Correction
from ._surrogates.formulas.efficiency import (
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
from ._surrogates.formulas.emulate import Emulation, RateEmulation, emulate, emulate_rate
from ._surrogates.formulas.isolation import isolation_mass
from ._surrogates.formulas.physical import physical_params
from ._version import __version__

__all__ = [
    "PUBLISHED",
    "At",
    "Constants",
    "Correction",
    "Density",
    "Emulation",
    "Fit",
    "Gas",
    "GasValues",
    "Impacts",
    "JaxpebWarning",
    "Params",
    "Pebble",
    "Rate",
    "RateEmulation",
    "Result",
    "Sensitivity",
    "Stepper",
    "Table",
    "Torque",
    "Trajectories",
    "Transit",
    "VerticalResult",
    "__version__",
    "accretion_rate",
    "approach_velocity",
    "ballistic_efficiency",
    "calibration_table",
    "capture_probability",
    "combine_limits",
    "correction",
    "critical_velocity",
    "disk_gas",
    "effective_scale_height",
    "efficiency",
    "efficiency_2d",
    "efficiency_3d",
    "emulate",
    "emulate_rate",
    "epstein_drag",
    "evaluate_gas",
    "gap_gas",
    "grid_gas",
    "growth_mass",
    "impacts",
    "isolation_mass",
    "k_abs",
    "layered_profile",
    "load_constants",
    "pebble_density",
    "pebble_rms_velocity",
    "pebble_scale_height",
    "physical_params",
    "plot_correction",
    "plot_gas",
    "plot_transit",
    "profile_gas",
    "rate_P",
    "rate_R",
    "read_table",
    "refit",
    "save_constants",
    "sensitivity",
    "settling_fraction",
    "simulate",
    "simulate_rate",
    "simulate_torque",
    "simulate_transit",
    "sphere_flow",
    "stepper",
    "sweep",
    "trajectories",
    "vertical",
]
