"""Layer 1: everything that reads or writes a file of data."""
