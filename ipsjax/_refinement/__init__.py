"""Trajectory matching by gradient."""
