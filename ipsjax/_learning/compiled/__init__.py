"""Sums, rates and tallies through the CPU's compiled loops, for the laws that those know."""
