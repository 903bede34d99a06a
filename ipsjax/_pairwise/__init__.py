"""A regression that keeps each sender apart, for finding types and networks."""
