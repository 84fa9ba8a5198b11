"""Statistics that merge: what a block returns in place of its scenarios."""
