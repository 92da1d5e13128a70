"""The tuned sampler of the accretion rate."""
