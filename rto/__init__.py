"""Real-time optimization of process plants."""
