"""A run: plan the blocks, simulate each into the store, and reduce them to results."""
