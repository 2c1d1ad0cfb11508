"""Stages that update the model."""
