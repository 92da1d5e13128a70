"""Layer 1: figures."""
