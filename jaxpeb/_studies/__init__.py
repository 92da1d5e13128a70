"""Layer 2: studies made of many ensembles."""
