"""What stands in for a simulation: the prescription, the emulator, their fits and their export."""
