"""Sampling the efficiency: pebbles that drift across the planet's orbit, and their steered copies."""
