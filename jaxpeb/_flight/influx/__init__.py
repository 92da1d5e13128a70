"""The undisturbed pebbles that flow into the box of a rate, and how they are aimed at the planet."""
