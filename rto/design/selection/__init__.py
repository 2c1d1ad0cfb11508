"""Which parameters to update."""
