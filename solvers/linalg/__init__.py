"""Sparse factorizations, back-solves and selected inversion. It knows nothing of optimization."""
