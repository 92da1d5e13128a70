"""Launches into the box of the definition, which is a whole lap long."""
