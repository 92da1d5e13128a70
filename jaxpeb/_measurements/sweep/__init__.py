"""Sweeps: many points, saved as they finish, on one process or several."""
