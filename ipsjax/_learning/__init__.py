"""From trajectories to a system, in closed form."""
