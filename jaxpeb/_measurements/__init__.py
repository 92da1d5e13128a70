"""What users call to measure something on trajectories."""
