"""In and out: the commands and the figures."""
