"""Stages that judge or temper the new setpoints."""
