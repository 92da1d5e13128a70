"""What every floor stands on: equations, the checks on input, files, and what JAX needs of us."""
