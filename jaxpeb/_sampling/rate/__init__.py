"""Sampling the accretion rate: pebbles that flow into a box round the planet."""
