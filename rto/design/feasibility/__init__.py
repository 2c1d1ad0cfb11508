"""Whether RTO pays."""
