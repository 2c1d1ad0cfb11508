"""Reconciliation and estimation: the fit, missing readings, observability and gross errors."""
