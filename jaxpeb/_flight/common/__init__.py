"""What the tuned samplers and the general one share."""
