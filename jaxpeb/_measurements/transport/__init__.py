"""Vertical transport without a planet."""
