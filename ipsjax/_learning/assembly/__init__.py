"""From rows to the sums of the normal equations."""
