"""The fused round: one CUDA kernel that keeps a pebble in registers, generated from a sampler's JAX functions.

It stays out of the package until a GPU has shown it right and faster. It is float32 only.
"""
