"""Ways to turn positions into regression targets, one a file."""
