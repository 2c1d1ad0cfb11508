"""The studies that `rto.sweep` knows how to run."""
