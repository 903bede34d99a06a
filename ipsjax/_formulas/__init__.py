"""A learned function as a formula."""
