"""Launches into the cube that travels with the planet."""
