"""Parameters, disk and orbit quantities, the prescription."""
