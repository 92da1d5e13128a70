"""The tuned samplers of epsilon and of the rate, which serve the paper's gas alone."""
