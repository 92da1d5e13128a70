"""Equations, for floats, NumPy and JAX alike."""
