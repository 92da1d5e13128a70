"""The engine: launches, lanes, scheduling, estimates."""
