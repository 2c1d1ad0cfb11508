"""Numerics: compile a Pyomo problem once, solve it many times, and differentiate its solution."""
