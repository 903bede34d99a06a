"""A law as a potential, for other programs."""
