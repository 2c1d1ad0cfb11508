"""The closed loop: its driver, its stages, and the plants that it runs on."""
