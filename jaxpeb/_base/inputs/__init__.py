"""The one door for users' values: units, labels, masks, ranges and broadcasting."""
