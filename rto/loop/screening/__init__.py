"""Stages that judge the readings."""
