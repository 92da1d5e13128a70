"""Layer 4: one particle, one step; pure functions of state, parameters and noise."""
