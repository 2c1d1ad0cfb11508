"""Correct the model's values and gradients by the plant's, so that the loop finds the plant's own optimum."""
