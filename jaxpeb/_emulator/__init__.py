"""The emulator: a small network that stands in for the simulation."""
