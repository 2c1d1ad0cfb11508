"""The plant, the estimator and the optimizer, linearized: what the design studies share."""
