"""Layer 3: launch sampling, the lane loop, estimates and their errors, devices."""
