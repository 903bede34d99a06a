"""Simulation through the CPU's compiled loops, for the laws and solvers that those know."""
