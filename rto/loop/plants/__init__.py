"""Simulated and replayed plants for a loop to run on."""
