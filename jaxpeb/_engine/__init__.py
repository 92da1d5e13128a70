"""Lanes and the scheduler: many particles in flight on any device. It knows no physics."""
