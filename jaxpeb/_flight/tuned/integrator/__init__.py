"""One pebble and one step. It knows nothing of weights."""
