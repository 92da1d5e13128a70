"""A user's own gas: its description, ready-made parts, and the checks on it."""
