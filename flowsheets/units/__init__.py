"""Unit operations to build flowsheets from. Each is a function that returns or fills a Pyomo block."""
