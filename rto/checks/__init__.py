"""Checks of a flowsheet or case, for its modeller: what is wrong, by name, and what to try next."""
