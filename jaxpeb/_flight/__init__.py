"""How pebbles are launched, moved and counted."""
