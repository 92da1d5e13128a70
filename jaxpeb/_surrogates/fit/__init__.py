"""Refitting the prescription to a table."""
