"""Which pebbles are flown and what they count for: launches, pilots, splitting, roulette, estimates."""
