"""Stages that every loop on a watched plant gets, whatever stages it was given."""
