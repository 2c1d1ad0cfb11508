"""The four problems that one flowsheet poses: simulation, reconciliation, estimation and optimization."""
