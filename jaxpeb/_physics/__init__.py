"""Layer 5: parameters, disk and orbit quantities, the prescription."""
