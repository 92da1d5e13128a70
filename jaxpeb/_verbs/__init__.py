"""The public functions for one model: they check their input, call the engine or the prescription, and warn."""
