"""Finding which agent is of which type."""
