"""Finding who influences whom."""
