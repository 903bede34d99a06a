"""Precision, batching, devices and argument checks. Knows nothing of agents."""
