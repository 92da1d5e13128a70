"""The functions that users call to measure something on trajectories."""
