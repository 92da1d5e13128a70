"""Closed formulas: the prescription and the emulator. They load JAX only to take or return its values."""
