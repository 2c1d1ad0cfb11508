"""Unit operations to build flowsheets from. Each is a function that returns a Pyomo block."""
