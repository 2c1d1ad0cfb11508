"""Pyomo's external functions in the kernels: those of IDAES as formulas of our own, and any other as a callback."""
