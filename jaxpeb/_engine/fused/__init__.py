"""The fused round: one kernel that keeps a pebble in registers, printed from any sampler's JAX functions."""
