"""Learning a factor on the emulator from tables that were measured in another gas."""
