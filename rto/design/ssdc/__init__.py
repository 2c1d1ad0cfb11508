"""The profit that a loop loses to its sensors."""
