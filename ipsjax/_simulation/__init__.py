"""From a system to trajectories."""
