"""Reading recordings; saving and loading results."""
