"""One particle, one step; pure functions of state, parameters and noise."""
